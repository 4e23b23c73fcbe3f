# sparse-kf train --recipe learned-mri --data "[TRAIN, TRAIN-MORE]" --val VAL -o runs/learned-mri
model: imager
options: {planes: complex, stages: 6, flow: [[1], [1, 0], [0], [], [0]], steps: 3, passes: 2, error_features: true, window: 3}
init: learned
epochs: 1000
minutes: 120
epoch_batches: 40
batch_size: [3, 24]
frames: 14
truncate: 2
crop: 64
tallest: 288
shrink: [1, 2, 2, 3]
generated: 0.1
cut_probability: 0.02
still_probability: 0.05
flaw_probability: 0.3
operators: [any-scanner]
rate: [0.075, 0.55]
noise_var: [5.0e-5, 2.0e-2]  # the series have a mean square of 1
optimizer: muon
lr: 1.0e-3
precision: bf16-mixed
