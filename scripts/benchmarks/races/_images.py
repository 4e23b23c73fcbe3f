"""One image problem in each library's own terms: noiselet sensing, Haar wavelets, a free approximation band.

Haar is the one wavelet on which the libraries' boundary rules agree. No peer has noiselets, so they get the fastest
form that their array library allows, two matrix products.
"""

import deepinv
import numpy as np
import scipy.linalg
import torch

from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import Noiselet, Wavelet

LEVELS = 4
DEEPINV_SCALE = 10  # its wavelet prior thresholds at a tenth of lambda


class Setting:
    def __init__(self, side, batch, device):
        self.side = side
        clip = generated_scene(batch + 1, (side, side)).to(device)
        self.before, self.x = clip[:-1], clip[1:]
        self.A, self.W = Noiselet((side, side), redraw=False), Wavelet((side, side), "haar", levels=LEVELS)
        self.y = self.A(self.x)
        self.details = (self.W.subbands(self.x) > 0).float()[None]
        self.hadamard = scipy.linalg.hadamard(side, np.float32)
        self.signs = ((1.0 - (np.bitwise_count(np.arange(side**2)) & 2)) / side).astype("f4").reshape(side, side)
        every_row = Noiselet((side, side), 1.0)
        self.rows = np.flatnonzero(every_row(self.A.adjoint(torch.ones(1, self.A.out_size)))[0] > 0.5)

    def physics(self):
        hadamard, signs, rows = (torch.tensor(a, device=self.x.device) for a in (self.hadamard, self.signs, self.rows))

        def adjoint(y, **_):
            spread = y.new_zeros(len(y), self.side**2).index_copy(1, rows, y).view(-1, 1, self.side, self.side)
            return signs * (hadamard @ spread @ hadamard)

        return deepinv.physics.LinearPhysics(
            lambda x, **_: (hadamard @ (signs * x) @ hadamard).flatten(1)[:, rows], adjoint
        )

    def prior(self):
        return deepinv.optim.WaveletPrior(level=LEVELS, wv="haar", p=1, device=self.x.device)
