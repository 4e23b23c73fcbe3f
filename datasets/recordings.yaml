description: Recordings by real scanners and cameras, with no ground truth.
terms: The radial scans are under the MIT licence and the lensless capture under BSD-3. None is distributed here.
files:
- path: mri/skyra_phantom.h5
  split: test
  sha256: 8975b3dc98c0155117abffa745df5540420906376a2e47d4aa5d7de178e54370
  origin: https://github.com/gadgetron/GadgetronOnlineClass
  note: a phantom on a Siemens Skyra, 14 coils, with a noise scan
- path: mri/radial_phantom.npz
  split: test
  sha256: e76b12b2edb7ff01f24f0e8b753a27b6f5d95b5ad3046c3ba17ecad646da2d3c
  origin: https://github.com/pulseq/Ankara-UMRAM-Hands-on-Course--March-2024
  note: a still phantom, 4 coils, 256 spokes put in golden-ratio order
- path: mri/radial_heart.npz
  split: test
  sha256: 0939a0e29ae8f7c6daf032e148d10ea19ee473beb56b6344a4072138c4ab8248
  origin: https://github.com/andyschwarzl/gpuNUFFT
  note: one frame of a real-time cardiac scan, 12 coils, 25 spokes
- path: snapshot/val_hand_real.mat
  split: val
  sha256: 3d2ef69e0db8563eec3e0932f51866010f9f48bf23dfccc8cb898ae1e318e3f7
  origin: https://github.com/YangletLiu/ShearLet_for_Snapshot_Compressive_Imaging
  note: one coded exposure of 14 frames
- path: snapshot/wheel_real.mat
  split: test
  sha256: 28cd1377babd1bfc45b47697c0c1f9dfcc7b8700d27de9b5acf586cd4541cdf0
  origin: https://github.com/YangletLiu/ShearLet_for_Snapshot_Compressive_Imaging
  note: one coded exposure of 14 frames
- path: captures/lensless_hand.npy
  split: test
  sha256: f339afa88c1b2017c86ce1c4a565c2e3143eb394477c78da4b28e7f1a02a2cc4
  origin: https://github.com/Waller-Lab/DiffuserCam-Tutorial
  note: a DiffuserCam capture, less the dark level and shrunk 8 times
- path: captures/lensless_psf.npy
  split: test
  sha256: 8e2f5f2d6154b76e4a7ac488822ebbd230c4811ed393f2e1491d453e2fa9b1c3
  origin: https://github.com/Waller-Lab/DiffuserCam-Tutorial
  note: its point spread function, treated alike
