description: Pedestrians' tracks, fields and sensor networks, for learning dynamics.
terms: Each source has its own terms, and some state none. None is distributed here.
files:
- path: fields/pedestrians.npz
  split: by each scene's name
  sha256: 7cc84c5e42e501b85f631148169a91332e1f7777ae89bf760814a770a5e07858
  origin: https://github.com/StanfordASL/Trajectron-plus-plus
  note: five scenes of the ETH and UCY sets, as their authors annotated them
- path: fields/aqi36.npz
  split: March, June, September and December are the test
  sha256: 7aa9299d6f0a77c4ac6443bf73c62405536c7eb3c395817979b76840cc318d68
  origin: https://github.com/LMZZML/PriSTI
  note: hourly PM2.5 at 36 stations in Beijing, from Microsoft's Urban Air
- path: fields/era5_uk_t2m.npz
  split: in order of time, 70 % train, 10 % val and 20 % test
  sha256: 429bf0ab05f3613e47e69660e8e98bf065561d4db08fcabc7e5e4786e5dd8d14
  origin: https://github.com/pydata/xarray-data
  note: hourly air temperature over the UK in March 2019, from ECMWF's ERA5
- path: fields/hangzhou_metro.npz
  split: in order of time, 70 % train, 10 % val and 20 % test
  sha256: ac13082cc27f66e5b8c7fdd108f5faa501fcad1bc1598b71b5661640fbb94bfc
  origin: https://github.com/xinychen/transdim
  note: passengers entering 80 stations, for 25 days
- path: fields/los_loop.npz
  split: in order of time, 70 % train, 10 % val and 20 % test
  sha256: 972f7263613d4d7a96b8340330d435a64e844154516e50f36943d8a0da3e2e2c
  origin: https://github.com/lehaifeng/T-GCN
  note: speed at 207 freeway detectors, for a week
