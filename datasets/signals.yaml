description: Calcium traces, and a loudspeaker's echo.
terms: The traces are under GPL-3 and the echoes under the MIT licence. None is distributed here.
files:
- path: signals/calcium_train.npz
  split: train
  sha256: 3f9af5061b0634cbd8c72903e94025469c2611a808b775b1a96fb787a13f2d3a
  origin: https://github.com/PTRRupprecht/CascadeTorch
  note: 9 cells of Chen et al. 2013 at 60 Hz, with electrically recorded spikes
- path: signals/calcium_test.npz
  split: test
  sha256: 43521c651e2f3ef9de9b4e55d4443d062b4e9739e69c90236e950ed73a736e47
  origin: https://github.com/PTRRupprecht/CascadeTorch
  note: 4 other cells
- path: signals/echo_val_far.wav
  split: val
  sha256: 96f65bfc96677f3f1d7ea2790ae64876eb4424ec1779a5de9855a7f5d07d41c9
  origin: https://github.com/breizhn/DTLN-aec or https://github.com/changxuding/Subband_Kalman_AEC
  note: 10 s at 16 kHz, as the loudspeaker played them
- path: signals/echo_val_mic.wav
  split: val
  sha256: d07e1e07dcd765f66cfcb332d3ebe9fa212cbc47395bacf3093d370d3ca6f5a3
  origin: https://github.com/breizhn/DTLN-aec or https://github.com/changxuding/Subband_Kalman_AEC
  note: 10 s at 16 kHz, as the microphone heard them
- path: signals/echo_test_far.wav
  split: test
  sha256: 901864a392a462dde64758af186a69fcff36f9c8f67a48d4daff2d37a0843419
  origin: https://github.com/breizhn/DTLN-aec or https://github.com/changxuding/Subband_Kalman_AEC
  note: 10 s at 16 kHz, as the loudspeaker played them
- path: signals/echo_test_mic.wav
  split: test
  sha256: a8206dc0ff40cfa8391117314c0b61f781c1e651ab7710b0ae2083b54f3169b7
  origin: https://github.com/breizhn/DTLN-aec or https://github.com/changxuding/Subband_Kalman_AEC
  note: 10 s at 16 kHz, as the microphone heard them
