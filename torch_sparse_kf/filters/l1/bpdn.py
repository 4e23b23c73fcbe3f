"""Basis pursuit denoising, frame by frame."""

from torch import Tensor

from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.l1.base import Frame, L1Filter, L1State
from torch_sparse_kf.operators.transforms.basis import BasisLike
from torch_sparse_kf.solvers.problem import Solver


class BPDN(L1Filter):
    """Solves each frame on its own: `minimise 1/2 |y - A W z|^2 + lam |z|_1`, and `x = W z`.

    It maps `y` `(B, M)` to a state with `x` `(B, *shape)` and `z` `(B, K)`. The other l1 filters share its arguments.

    Source: as compared in Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        noise_var: The variance of the measurement noise, used only for defaults. Unless given, it is estimated from
            the residuals, or for an image in a basis taken to be 30 dB below `y`.
        basis: `W`: a `Transform`, or "identity", "dct", "wavelet" or "dual-tree".
        dynamics: See `Dynamics`. Here they only bridge dropped frames.
        solver: By default FISTA, run to convergence; for an image in a basis, a fixed number of its steps.
        plain: Solve only the stated problem. Otherwise, for an image in a basis with the default `lam` and solver, a
            large `noise_var` adds to the weights. The dynamic filters then also average `y` with the prediction where
            they differ by little more than noise, and predict the first frame by total variation. A named wavelet
            basis is stretched to fit odd sizes, where a plain filter pads with zeros.

    Examples:
        >>> import torch
        >>> BPDN(lam=1.0)(None, torch.tensor([[3.0, 0.5]]), torch.eye(2)).x.round(decimals=2)
        tensor([[2., 0.]])
    """

    _image_iterations = 40  # each frame starts from zero
    _uses_prediction = False

    def __init__(
        self,
        lam: float | Tensor | None = None,
        *,
        noise_var: float | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
        solver: Solver | None = None,
        plain: bool = False,
    ) -> None:
        super().__init__(lam, noise_var, basis, dynamics, solver, plain)

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        lam = self.lam(frame.y, frame.correlation)
        return self.solve(self._forgetting(state), frame, lam)
