# The unrolled homotopy filter, on sequences with a truth: sparse-kf train --recipe homotopy-kalman --data FOLDER
source: sequences
model: homotopy-kalman
frames: 24
truncate: 2
epochs: 4
epoch_batches: 8
