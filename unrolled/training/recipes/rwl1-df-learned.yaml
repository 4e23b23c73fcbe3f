# sparse-kf train --recipe rwl1-df-learned --data "[TRAIN, TRAIN-MORE]" --val VAL -o runs/rwl1-df-learned
model: rwl1-df
options: {layers: 6, thresholds: subband, dynamics: corrected-motion, dynamics_options: {stages: 4}}
epochs: 1000
minutes: 60
epoch_batches: 60
batch_size: [4, 32]
frames: 12
truncate: 1
crop: 64
tallest: 288
shrink: [1, 2, 2, 3]
generated: 0.1
cut_probability: 0.08
still_probability: 0.05
operators: [noiselet, noiselet, noiselet, scrambled, any-camera]
rate: [0.1, 0.5]
noise_var: [1.0e-5, 1.0e-3]
optimizer: muon
lr: 1.5e-3
constants_lr: 0.01
