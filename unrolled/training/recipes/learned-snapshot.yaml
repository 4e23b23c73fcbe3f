# sparse-kf train --recipe learned-snapshot --data "[TRAIN, TRAIN-MORE]" --val VAL -o runs/learned-snapshot
model: imager
options: {planes: frames, stages: 6, flow: [[], [], [1], [], [0]], passes: 3, error_features: true}
init: learned
epochs: 1000
minutes: 120
epoch_batches: 100
batch_size: [2, 16]
frames: 3  # snapshots
crop: 48
tallest: 288
shrink: [1, 1, 2, 3]
generated: 0.1
cut_probability: 0.25
flaw_probability: 0.5
operators: [any-snapshot]
noise_var: [1.0e-8, 5.0e-3]
optimizer: muon
lr: 1.3e-3
precision: bf16-mixed
