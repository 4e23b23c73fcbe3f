# sparse-kf train --recipe learned-camera --data "[TRAIN, TRAIN-MORE]" --val VAL -o runs/learned-camera
model: imager
options:
  planes: real
  stages: 8
  flow: [[2, 1], [1, 0], [0], [], [0]]
  revisit: [1, 2, 3, 4, 5, 6, 7]
  steps: 2
  passes: 2
  error_features: true
  window: 3
init: learned
epochs: 1000
minutes: 120
epoch_batches: 40
batch_size: [4, 32]
frames: 14
truncate: 2
crop: 64
tallest: 288
shrink: [1, 2, 2, 3]
generated: 0.1
cut_probability: 0.1
still_probability: 0.1
flaw_probability: 0.4
operators: [any-camera]
rate: [0.02, 0.7]
noise_var: [3.0e-6, 1.0e-2]
optimizer: muon
lr: 7.0e-4
precision: bf16-mixed
