"""Basis pursuit denoising, frame by frame."""

from torch import Tensor

from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.l1.base import L1Filter
from torch_sparse_kf.filters.l1.frame import Frame, L1State
from torch_sparse_kf.filters.l1.image_steps import ImageSteps
from torch_sparse_kf.operators.transforms.basis import BasisLike
from torch_sparse_kf.solvers.penalties import Penalty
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
        solver: By default `FISTA()`, which converges. For an image in a basis it is `FISTA(iterations=n)`, with
            `n` = 40 here, 30 for `RWL1` and 20 for the filters that predict.
        plain: For constants that were tuned with the first release: no denoising and no first prediction, and a named
            wavelet basis pads odd sizes with zeros instead of stretching them.
        penalty: In place of `|z|_1`: `NonNegative()`, `GroupL1()`, `PlugAndPlay(denoiser)` or your own `Penalty`.
        image_steps: What surrounds the problem for an image in a basis; see `ImageSteps`. False leaves all of it out.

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
        penalty: Penalty | None = None,
        image_steps: ImageSteps | bool = True,
    ) -> None:
        super().__init__(lam, noise_var, basis, dynamics, solver, plain, penalty, image_steps)

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        lam = self.lam(frame.y, frame.correlation)
        return self.solve(self._cold_start(state), frame, lam)
