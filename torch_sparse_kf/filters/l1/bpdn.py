"""Basis pursuit denoising, frame by frame and with a dynamics term."""

import math
from typing import Literal, Unpack

from torch import Tensor

from torch_sparse_kf._checks import check_choice
from torch_sparse_kf._tensors import divide, root
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.l1.base import Default, Frame, L1Filter, L1State, Parts
from torch_sparse_kf.filters.sparse import predicted_std

_LAM = Default(vector=0.8, image=0.1)  # of a column's correlation with the noise
_KAPPA_L2 = Default(vector=0.01, image=0.003)  # of a column's squared norm
_KAPPA_L1 = Default(vector=0.8, image=0.3)  # of that correlation


class BPDN(L1Filter):
    """Solves each frame on its own: `minimise 1/2 |y - A W z|^2 + lam |z|_1`, and `x = W z`.

    It maps `y` `(B, M)` to a state with `x` `(B, *shape)` and `z` `(B, K)`. The other l1 filters share its arguments.

    Source: as compared in Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        noise_var: The variance of the measurement noise, a number or `(B,)`, used only for defaults. Unless given, it
            is estimated from the residuals, or for an image in a basis taken to be 30 dB below `y`.
        basis: `W`: a `Transform`, or "identity", "dct", "wavelet" or "dual-tree".
        dynamics: See `Dynamics`. Here they only bridge dropped frames.
        solver: By default `FISTA()`, which converges. For an image in a basis it is `FISTA(iterations=n)`, with
            `n` = 40 here, 30 for `RWL1` and 20 for the filters that predict.
        passes: The solver's calls for an image in a basis: by default 1, but 3 for the default solver.
        penalty: In place of `|z|_1`: `NonNegative()`, `GroupL1()`, `PlugAndPlay(denoiser)` or your own `Penalty`.
        image_steps: What surrounds the problem for an image in a basis; see `ImageSteps`. False leaves all of it out.
        balance: Where all the rows repeat the signal's mean, as 0/1 patterns do, shrink that one direction of `y` and
            `A` to the size of the others. False keeps the data term exactly as above, and is much slower there.

    Examples:
        >>> import torch
        >>> BPDN(lam=1.0)(None, torch.tensor([[3.0, 0.5]]), torch.eye(2)).x.round(decimals=2)
        tensor([[2., 0.]])
    """

    _image_iterations = 40  # each frame starts from zero
    _uses_prediction = False

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        lam = self.lam(frame.y, frame.correlation)
        return self.solve(self._cold_start(state), frame, lam)


class BPDNDF(L1Filter):
    """BPDN that also stays near the prediction `p`:

        minimise  1/2 |y - A W z|^2 + lam |z|_1 + kappa/2 |W z - p|^2        (distance="l2")
        minimise  1/2 |y - A W z|^2 + lam |z|_1 + kappa |z - W^H p|_1        (distance="l1", real data only)

    The l1 form suits sparse prediction errors. Dynamics that predict a variance `v` weigh each entry apart:
    `kappa` is multiplied by `e / (e + v)`, or in the l1 form by the root of that, where `e` is the variance that the
    noise leaves in an entry. Shapes are those of `BPDN`.

    Source: Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        kappa: The weight of the prediction, a number or `(B, 1)`. By default it follows the frame's scale.
        distance: From the prediction, "l2" or "l1".
        **parts: `noise_var`, `basis`, `dynamics`, `solver`, `penalty` and the others of `BPDN`.

    Examples:
        >>> import torch
        >>> first_mean, y = torch.tensor([[1.0, 2.0]]), torch.tensor([[3.0]])
        >>> BPDNDF(lam=0.0, kappa=1.0)(first_mean, y, torch.tensor([[1.0, 0.0]])).x.round(decimals=2)
        tensor([[2., 2.]])
    """

    break_even = 0.6, math.inf

    def __init__(
        self,
        lam: float | Tensor | None = None,
        kappa: float | Tensor | None = None,
        *,
        distance: Literal["l2", "l1"] = "l2",
        **parts: Unpack[Parts],
    ) -> None:
        super().__init__(lam, **parts)
        check_choice("distance", distance, ("l2", "l1"))
        if isinstance(kappa, Tensor) and kappa.ndim and (kappa.ndim > 2 or kappa.shape[-1] != 1):
            raise ValueError(f"kappa must be a number or have shape (B, 1), got {tuple(kappa.shape)}")
        self.kappa, self.distance = Constant("kappa", kappa, allow_zero=True), distance

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        lam = self.lam(frame.y, frame.default(_LAM) * frame.correlation)
        if self.distance == "l2":
            if state.prior is None or state.prior.variance is None:
                kappa = self.kappa(frame.y, frame.default(_KAPPA_L2) * frame.scale.column)
            else:
                certainty = _certainty(state.prior.variance.flatten(1), frame)
                kappa = self.kappa(frame.y, frame.scale.column) * certainty
            return self.solve(state, frame, lam, kappa=_unless_let_go(state, kappa), prediction=state.x)
        if frame.y.is_complex():
            raise ValueError('the l1 distance has no closed-form step for complex data; use distance="l2"')
        pull = self.kappa(frame.y, frame.default(_KAPPA_L1) * frame.correlation)
        if (std := predicted_std(state, frame.W)) is not None:
            pull = pull * root(_certainty(std.square(), frame))
        return self.solve(state, frame, lam, pull=_unless_let_go(state, pull), anchor=frame.W.adjoint(state.x))


def _unless_let_go(state: L1State, weight: Tensor) -> Tensor:
    """The prediction's `weight`, with two axes. One that a guard has let go of would pull the estimate to zero."""
    weight = weight if weight.ndim == 2 else weight.reshape(-1, 1)
    return weight if state.prediction_gain is None else weight * (state.prediction_gain[:, None] != 0)


def _certainty(variance: Tensor, frame: Frame) -> Tensor:
    """`e / (e + v)`."""
    e = frame.correlation.square() / frame.scale.column.square()
    return divide(e, e + variance)
