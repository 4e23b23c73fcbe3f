description: Standard test sequences from Xiph's derf collection, 352x288, H.264.
terms: The sources state no licence for the footage, so it is not distributed here.
files:
- path: train/akiyo.mp4
  split: train
  sha256: dd3e9d43a1f050a7da1dde2188f17d3586dc013d9a6c5cf1e3dbdad7c3920c88
  origin: https://github.com/manuvt/Introduction-to-LaTeX-Beamer-R
- path: train/bus.mp4
  split: train
  sha256: 12340f7a7bf9b260c49e7b882f9e329498b80d7ba277adbeaad718fcb9d1dbf3
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
- path: train/container.mp4
  split: train
  sha256: 61541763047f62346c6ba1e53dc198b3b8d235cc710916c2ccd38c025b536e90
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
- path: train/flower.mp4
  split: train
  sha256: 99eb1ce90b5c586a7cd3cd07d27e8e03249b7cdb06d091ea55e2342ac6bb5315
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
- path: train/football.mp4
  split: train
  sha256: 427cd2cfbea6b14639d58030a33598d9def7e338fd31bdfc9cdce78a84bad52e
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
- path: train/mobile.mp4
  split: train
  sha256: 8dcfb40d291367b905f52bbec90c079ac676b6124d86e3551ca046f0287eaa6c
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
- path: train/mother_daughter.mp4
  split: train
  sha256: b3b3b172223021f572d4e9d6f54f11ae3ad0b03e3e0ba8793b85a9700f168f86
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
- path: train/news.mp4
  split: train
  sha256: 6044359d57644a3348ae0964d5a9d498c537952dda0e06cf8b0b4f6946bff373
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
- path: val/silent.mp4
  split: val
  sha256: ece34c0e92b93ba48f36c68bb5117c3d2af9f3f8e649154a956c577276429436
  origin: https://github.com/l0afloafloaf/mpeg-test-patterns
