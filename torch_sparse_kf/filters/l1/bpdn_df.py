"""Basis pursuit denoising with a dynamics term."""

from typing import Literal

from torch import Tensor

from torch_sparse_kf._checks import check_choice
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.contract.constant import Constant
from torch_sparse_kf.filters.l1.base import L1Filter
from torch_sparse_kf.filters.l1.frame import Default, Frame, L1State
from torch_sparse_kf.filters.l1.image_steps import ImageSteps
from torch_sparse_kf.operators.transforms.basis import BasisLike
from torch_sparse_kf.solvers.penalties import Penalty
from torch_sparse_kf.solvers.problem import Solver

_LAM = Default(vector=0.8, image=0.1)  # of a column's correlation with the noise
_KAPPA_L2 = Default(vector=0.01, image=0.003)  # of a column's squared norm
_KAPPA_L1 = Default(vector=0.8, image=0.3)  # of that correlation


class BPDNDF(L1Filter):
    """BPDN that also stays near the prediction `p`:

        minimise  1/2 |y - A W z|^2 + lam |z|_1 + kappa/2 |W z - p|^2        (distance="l2")
        minimise  1/2 |y - A W z|^2 + lam |z|_1 + kappa |z - W^H p|_1        (distance="l1", real data only)

    The l1 form suits sparse prediction errors. Shapes are those of `BPDN`.

    Source: Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        kappa: The weight of the prediction, a number or `(B, 1)`. By default it follows the frame's scale.
        penalty: As for `BPDN`. The words "l2" and "l1" stand for that `distance`, with the usual penalty.
        noise_var: As for `BPDN`.
        basis: As for `BPDN`.
        dynamics: How to predict; see `Dynamics`. By default `p` is the last estimate.
        solver: As for `BPDN`.
        plain: As for `BPDN`.
        distance: From the prediction, "l2" or "l1".
        image_steps: As for `BPDN`.

    Examples:
        >>> import torch
        >>> first_mean, y = torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0]])
        >>> BPDNDF(lam=0.0, kappa=1.0)(first_mean, y, torch.tensor([[1.0, 0.0]])).x.round(decimals=2)
        tensor([[2., 2.]])
    """

    def __init__(
        self,
        lam: float | Tensor | None = None,
        kappa: float | Tensor | None = None,
        *,
        penalty: Penalty | Literal["l2", "l1"] | None = "l2",
        noise_var: float | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
        solver: Solver | None = None,
        plain: bool = False,
        distance: Literal["l2", "l1"] = "l2",
        image_steps: ImageSteps | bool = True,
    ) -> None:
        if isinstance(penalty, str):
            check_choice("penalty", penalty, ("l2", "l1"))
            penalty, distance = None, "l1" if penalty == "l1" else distance
        super().__init__(lam, noise_var, basis, dynamics, solver, plain, penalty, image_steps)
        check_choice("distance", distance, ("l2", "l1"))
        if isinstance(kappa, Tensor) and kappa.ndim and (kappa.ndim > 2 or kappa.shape[-1] != 1):
            raise ValueError(f"kappa must be a number or have shape (B, 1), got {tuple(kappa.shape)}")
        self.kappa, self.distance = Constant("kappa", kappa, allow_zero=True), distance

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        lam = self.lam(frame.y, frame.default(_LAM) * frame.correlation)
        if self.distance == "l2":
            kappa = self.kappa(frame.y, frame.default(_KAPPA_L2) * frame.scale.column).reshape(-1, 1)
            return self.solve(state, frame, lam, kappa=kappa, prediction=state.x)
        if frame.y.is_complex():
            raise ValueError('the l1 distance has no closed-form step for complex data; use distance="l2"')
        pull = self.kappa(frame.y, frame.default(_KAPPA_L1) * frame.correlation).reshape(-1, 1)
        return self.solve(state, frame, lam, pull=pull, anchor=frame.W.adjoint(state.x))
