"""Cancel a loudspeaker's echo in a microphone's signal, sample by sample.

python scripts/echo.py FAR.wav MIC.wav LEFT.npy
"""

import argparse

import numpy as np
import torch
from scipy.io import wavfile

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.operators import Taps


def read(path):
    """The rate, and the first channel in units of full scale."""
    rate, samples = wavfile.read(path)
    if samples.dtype.kind != "f":
        limits = np.iinfo(samples.dtype)
        half = (limits.max - limits.min + 1) / 2
        samples = (samples - (limits.min + half)) / half
    return rate, torch.tensor(samples.reshape(len(samples), -1)[:, 0], dtype=torch.float32)


@torch.no_grad()
def cancel(far, mic, taps=1024):
    """What is left of each of the microphone's samples, once the echo predicted from all before it is taken away."""
    A = Taps(torch.nn.functional.pad(far, (0, len(mic) - len(far))), taps)
    tracker = Tracker(make_filter("auto", A.in_shape, operator=A))
    return tracker(A.framed(mic), A, record=["innovation"]).records["innovation"].flatten()[: len(mic)]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("far", help="what the loudspeaker played, a WAV file")
    parser.add_argument("mic", help="what the microphone heard, a WAV file")
    parser.add_argument("left", help="the .npy file to write")
    parser.add_argument("--taps", type=int, default=1024, help="the echo's length in samples")
    options = parser.parse_args(argv)
    (far_rate, far), (rate, mic) = read(options.far), read(options.mic)
    if far_rate != rate:
        parser.error(f"the two files have different rates, {far_rate} and {rate}")
    np.save(options.left, (left := cancel(far, mic, options.taps)).numpy())
    print(f"{10 * (mic.square().sum() / left.square().sum()).log10():.1f} dB were removed.")


if __name__ == "__main__":
    main()
