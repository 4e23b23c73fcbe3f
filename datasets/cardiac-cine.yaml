description: A rat cardiac cine MRI series. For reporting only.
terms: The sources state no licence for the footage, so it is not distributed here.
files:
- path: mri/cardiac_cine.mat
  split: test
  sha256: b77a77e9817464813f5ae6ae65c926f06ffd87495b61f851f44c78ef17d4fd78
  origin: https://github.com/HGGM-LIM/Split-Bregman-ST-Total-Variation-MRI
  note: key image0, 192x192x8, time last
