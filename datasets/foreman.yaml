description: 'Three copies of Foreman. For reporting only: never train or tune on them.'
terms: The sources state no licence for the footage, so it is not distributed here.
files:
- path: test/foreman_qcif.264
  split: test
  sha256: cda3fd657ff71f143a53e3c41e2dd2326b8c4ab550503449dd3dabeaae646ebd
  origin: https://github.com/Djuffin/hibernia
  note: 176x144, 300 frames; H.264 conformance stream CVBS3_Sony_C
- path: test/foreman_qcif_30_fine.264
  split: test
  sha256: 3cb7ccaf39846b1e6a5de48580461427f7e96ad563918d4f9c85c8133da5d1f9
  origin: https://github.com/cisco/openh264
  note: its first 30 frames, nearly lossless; BAMQ1_JVC_C
- path: test/foreman_cif.mp4
  split: test
  sha256: f35482b8566e503e7757acbb70a4c8fdeb29df5211c6c34bab42dfc54a6b147e
  origin: https://github.com/Wittawat6014552456/ns-3-dev
  note: 352x288, another cut
