# Fits a Kalman filter's variances to your own sequences: sparse-kf train --recipe kalman --data readings/
source: sequences
model: kalman
epochs: 4
epoch_batches: 25
batch_size: [16, 64]
frames: 100
truncate: 100
constants_lr: 0.1
