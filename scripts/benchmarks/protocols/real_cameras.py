"""Real cameras, beside each field's plain tool. A case returns the tool's result and ours: a figure and a picture."""

import math
import tempfile

import numpy as np
import scipy.io
import torch
from skimage.restoration import denoise_tv_chambolle

from torch_sparse_kf.cli import main
from torch_sparse_kf.operators import Convolution

HIDDEN = 0.03
FLAGS = []  # further ones for `track`, such as a checkpoint's


def wheel(data):
    return _snapshot(data / "snapshot/wheel_real.mat", np.s_[70:198, 70:230])


def hand(data):
    return _snapshot(data / "snapshot/val_hand_real.mat", np.s_[90:218, 10:170])


def lensless(data):
    y, psf = (np.load(data / f"captures/lensless_{name}.npy") for name in ("hand", "psf"))
    A, hidden = Convolution(torch.from_numpy(psf)), _hidden(y.shape)
    ours = _tracked(["--psf", str(data / "captures/lensless_psf.npy"), "--nonnegative"], y=np.where(hidden, np.nan, y))
    estimates = _fista(torch.from_numpy(y)[None], A, torch.from_numpy(~hidden)), torch.from_numpy(ours)
    return [(_percent(A(x)[0].numpy(), y, hidden), x[0]) for x in estimates]


def _snapshot(file, window):
    stored = scipy.io.loadmat(file)
    y, masks = stored["meas"][window], stored["mask"][window].astype(float)
    masks, hidden = masks / masks.max(), _hidden(y.shape)
    ours = _tracked(FLAGS, meas=np.where(hidden, np.nan, y), mask=masks)
    masks = np.moveaxis(masks, 2, 0)
    estimates = _gap_tv(y * ~hidden, masks * ~hidden), ours
    return [(_percent((masks * x).sum(0), y, hidden), np.hstack(x[[0, len(x) // 2, -1]])) for x in estimates]


def _tracked(flags, **arrays):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/shown.npz", **arrays)
        main(["track", f"{folder}/shown.npz", "-o", f"{folder}/x.npy", *flags])
        return np.load(f"{folder}/x.npy")


def _gap_tv(y, masks, steps=60, weight=0.3):
    """Accelerated projections, each followed by Chambolle's denoiser on every frame (Yuan, 2016). White is 1."""
    power, white = np.maximum((masks**2).sum(0), 1e-9), (y / np.maximum(masks.sum(0), 1e-9)).max()
    y, carried = y / white, np.zeros_like(y)
    x = masks * y / power
    for _ in range(steps):
        seen = (masks * x).sum(0)
        carried += y - seen
        x = denoise_tv_chambolle(x + masks * (carried - seen) / power, weight=weight, max_num_iter=5, channel_axis=0)
    return white * x


def _fista(y, A, shown, steps=300):
    x = ahead = torch.zeros_like(y)
    momentum = 1.0
    for _ in range(steps):
        x, last = (ahead - A.adjoint((A(ahead) - y) * shown) / A.norm(y) ** 2).clamp(min=0), x
        momentum, before = (1 + math.sqrt(1 + 4 * momentum**2)) / 2, momentum
        ahead = x + (before - 1) / momentum * (x - last)
    return x


def _hidden(shape):
    return np.random.default_rng(0).random(shape) < HIDDEN


def _percent(predicted, y, hidden):
    return 100 * float(np.linalg.norm((predicted - y)[hidden]) / np.linalg.norm(y[hidden]))
