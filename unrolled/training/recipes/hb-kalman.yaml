# The unrolled HB-Kalman, on sequences with a truth: sparse-kf train --recipe hb-kalman --data FOLDER
source: sequences
model: hb-kalman
frames: 24
truncate: 2
epochs: 4
epoch_batches: 8
