"""Dual-tree analysis and then synthesis, 128 x 128, four levels. The peer has its default, 10-tap q-shift filters."""

import torch
from pytorch_wavelets import DTCWTForward, DTCWTInverse

from races import Race
from torch_sparse_kf.operators import DualTree


def races(device):
    W, analyse, synthesise = DualTree((128, 128)), DTCWTForward(J=4).to(device), DTCWTInverse().to(device)
    for batch in (1, 16):
        x = torch.randn(batch, 128, 128, generator=torch.Generator().manual_seed(0)).to(device)
        yield Race(
            name=f"Dual tree there and back, batch {batch}",
            ours=lambda x=x: W(W.adjoint(x)),
            peers={"pytorch_wavelets": lambda x=x: synthesise(analyse(x[:, None]))[:, 0]},
            error=lambda result, x=x: float((result - x).norm() / x.norm()),
            tolerance=1e-5,
        )
