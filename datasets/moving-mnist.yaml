description: 10,000 sequences of 20 frames, 64x64, as torchvision's MovingMNIST fetches them. MovingMNISTClips splits them
  by sequence.
terms: Fetched from its authors' site; not distributed here.
files:
- path: MovingMNIST/mnist_test_seq.npy
  split:
    train: sequences 0-7999
    val: sequences 8000-8999
    test: sequences 9000-9999
  md5: be083ec986bfe91a449d63653c411eb2
  origin: http://www.cs.toronto.edu/~nitish/unsupervised_video/mnist_test_seq.npy
