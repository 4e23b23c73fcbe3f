"""The Kalman filter and its smoother in `log T` rounds of batched products (Sarkka and Garcia-Fernandez, 2021).

Tensors are `(G, T, ., .)`. The means of a group's samples are the rows of one matrix.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sparse_kf import _linalg

Parts = tuple[Tensor, ...]


def associative_scan(combine: Callable[[Parts, Parts], Parts], elements: Parts) -> Parts:
    """Each frame's element, combined with all earlier ones."""
    if (frames := elements[0].shape[1]) < 2:
        return elements

    def some(parts: Parts, start: int, stop: int, step: int = 2) -> Parts:
        return tuple(part[:, start:stop:step] for part in parts)

    odd = associative_scan(combine, combine(some(elements, 0, frames - 1), some(elements, 1, frames)))
    even = combine(some(odd, 0, (frames - 1) // 2, 1), some(elements, 2, frames))
    # Frame 0, then pairs of an odd frame and an even one, and perhaps a last odd one.
    return tuple(
        torch.cat([part[:, :1], torch.stack([a[:, : b.shape[1]], b], 2).flatten(1, 2), a[:, b.shape[1] :]], 1)
        for part, a, b in zip(elements, odd, even, strict=True)
    )


def filtered(F: Tensor, Q: Tensor, A: Tensor, R: Tensor, y: Tensor, control: Tensor) -> Parts:
    """The means, their covariances, the innovations and theirs. `F` is zero in the first frame, and `R` is regular."""
    cross = A @ Q
    factor = _linalg.cholesky(cross @ A.mT + R).L
    seen, cross, news = (
        _linalg.solve_triangular(factor, part, upper=False) for part in (A @ F, cross, y.mT - A @ control.mT)
    )
    elements = F - cross.mT @ seen, control + news.mT @ cross, Q - cross.mT @ cross, news.mT @ seen, seen.mT @ seen
    _, x, P, *_ = associative_scan(_joined_steps, elements)
    P = (P + P.mT) / 2
    return x, P, y - (x.roll(1, 1) @ F.mT + control) @ A.mT, A @ (F @ P.roll(1, 1) @ F.mT + Q) @ A.mT + R


def backward(gains: Tensor, shifts: Tensor, spreads: Tensor) -> Parts:
    """`smoothing.backward`, given a gain for the last frame too."""

    def joined(later: Parts, earlier: Parts) -> Parts:
        gain, shift, spread = earlier
        return later[0] @ gain, shift + later[1] @ gain, spread + gain.mT @ later[2] @ gain

    _, x, P = associative_scan(joined, (gains.flip(1), shifts.flip(1), spreads.flip(1)))
    return x.flip(1), P.flip(1)


def _joined_steps(earlier: Parts, later: Parts) -> Parts:
    """A span of frames takes the state before it to `N(F x + b, C)`, and holds the information `eta, J` about it."""
    (F1, b1, C1, eta1, J1), (F2, b2, C2, eta2, J2) = earlier, later
    identity = torch.eye(F1.shape[-1], dtype=F1.dtype, device=F1.device)
    inverse = torch.linalg.inv_ex(identity + C1 @ J2).inverse
    onward, back = F2 @ inverse, inverse @ F1
    moved = onward @ F1, (b1 + eta2 @ C1) @ onward.mT + b2, onward @ C1 @ F2.mT + C2
    return *moved, (eta2 - b1 @ J2) @ back + eta1, back.mT @ J2 @ F1 + J1
