"""Weighted l1 with a predicted support, and its limit, modified compressed sensing."""

from typing import Unpack

import torch
from torch import Tensor

from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.l1.base import Default, Frame, L1Filter, L1State, Parts

_LAM = Default(vector=1.0, image=0.25)  # of a column's correlation with the noise
_THRESHOLD = Default(vector=0.5, image=0.3)  # of the typical coefficient
_MODCS_THRESHOLD = Default(vector=0.4, image=0.5)  # of the typical coefficient


class WL1P(L1Filter):
    """Weighted l1 with prior information: one weight on the predicted support, and another off it.

        minimise  1/2 |y - A W z|^2 + lam (discount |z_S|_1 + |z_rest|_1),     S = {i : |W^H p|_i > threshold}

    This is the variant that Charles, Balavoine and Rozell compare with: two-level weights, with the support taken
    from the prediction `p`. Shapes are those of `BPDN`.

    Source: as compared in Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        threshold: The predicted size that puts a coefficient in the support. By default a share of the typical one.
        discount: The factor on the weights there, from 0 to below 1.
        **parts: `noise_var`, `basis`, `dynamics`, `solver`, `penalty` and the others of `BPDN`.

    Examples:
        >>> first_mean, y = torch.tensor([[0.0, 1.0]]), torch.tensor([[2.0]])
        >>> WL1P(lam=0.01, threshold=0.5)(first_mean, y, torch.ones(1, 2)).x.round(decimals=1)
        tensor([[0., 2.]])
    """

    break_even = 0.5, 0.5

    def __init__(
        self,
        lam: float | Tensor | None = None,
        threshold: float | None = None,
        discount: float = 0.15,
        **parts: Unpack[Parts],
    ) -> None:
        super().__init__(lam, **parts)
        self.threshold = Constant("threshold", threshold, allow_zero=True)
        self.discount = Constant("discount", discount, allow_zero=True, probability=True)

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        lam = self.lam(frame.y, frame.default(_LAM) * frame.correlation)
        predicted = frame.magnitude(frame.W.adjoint(state.x))
        support = predicted > self.threshold(frame.y, self._default_threshold(frame, predicted))
        return self.solve(state, frame, torch.where(support, self.discount(frame.y) * lam, lam))

    def _default_threshold(self, frame: Frame, predicted: Tensor) -> Tensor:
        return frame.default(_THRESHOLD) * frame.coefficient


class ModifiedCS(WL1P):
    """Modified-CS of Vaswani and Lu: only coefficients outside the predicted support are penalised.

        minimise  1/2 |y - A W z|^2 + lam |z_rest|_1,     rest = {i : |W^H p|_i <= threshold}

    This is the penalised variant (modified BPDN), with the support found by one threshold on the prediction `p`.
    Shapes are those of `BPDN`.

    Source: Vaswani and Lu, "Modified-CS", arXiv:0903.5066.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        threshold: The predicted size that frees a coefficient. By default a share of the typical one.
        **parts: `noise_var`, `basis`, `dynamics`, `solver`, `penalty` and the others of `BPDN`.

    Examples:
        >>> import torch
        >>> first_mean, y = torch.tensor([[0.0, 1.0]]), torch.tensor([[2.0, 2.0]])
        >>> ModifiedCS(lam=1.0, threshold=0.5)(first_mean, y, torch.eye(2)).x.round(decimals=1)
        tensor([[1., 2.]])
    """

    break_even = 0.65, 0.65

    def __init__(
        self, lam: float | Tensor | None = None, threshold: float | None = None, **parts: Unpack[Parts]
    ) -> None:
        super().__init__(lam, threshold, 0.0, **parts)

    def _default_threshold(self, frame: Frame, predicted: Tensor) -> Tensor:
        threshold = frame.default(_MODCS_THRESHOLD) * frame.coefficient
        if frame.is_image or (most := frame.A.out_size // 2) >= predicted.shape[1]:
            return threshold
        # Free coefficients that near the number of measurements fit anything, and the track is lost for good.
        return threshold.maximum(predicted.topk(most + 1).values[:, -1:])
