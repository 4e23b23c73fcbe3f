# Adapts the pretrained tracker that suits your recordings, with no ground truth:
# sparse-kf train --recipe fine-tune --data scans/ -o runs/mine
source: measurements
model: auto
epochs: 1000
minutes: 10
epoch_batches: 10
frames: 6
holdout: 0.1
optimizer: muon
lr: 1.0e-4
