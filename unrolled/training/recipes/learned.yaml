# Retrains the `learned` tracker: sparse-kf train --recipe learned --data TRAIN --val VAL -o runs/learned
model: learned
options: {stages: 8, channels: 48, hidden: 16, block: 2, flow: [[2, 1], [1, 0], [0], [], [0]]}
epochs: 35
epoch_batches: 70
batch_size: [6, 48]
frames: 10
crop: 64
shrink: [1, 2, 2, 3]
generated: 0.15
cut_probability: 0.08
operators: [noiselet, noiselet, noiselet, scrambled]
rate: [0.1, 0.5]
noise_var: [3.0e-6, 2.0e-3]
optimizer: muon
lr: 1.1e-3
precision: bf16-mixed
