# Retrains the `learned-fast` tracker: sparse-kf train --recipe learned-fast --data TRAIN --val VAL -o runs/learned-fast
model: learned
options: {stages: 2, channels: 32, hidden: 8, block: 4, flow: [[1]]}
epochs: 14
epoch_batches: 100
batch_size: [6, 48]
frames: 12
crop: 64
shrink: [1, 2, 2, 3]
generated: 0.1
cut_probability: 0.08
operators: [noiselet, noiselet, noiselet, scrambled]
rate: [0.1, 0.5]
noise_var: [3.0e-6, 2.0e-3]
optimizer: muon
lr: 3.0e-3
precision: bf16-mixed
