"""Reweighted l1 dynamic filtering, and the same frame by frame."""

from collections.abc import Sequence
from typing import Unpack

from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.l1.base import Default, Frame, L1Filter, L1State, Parts
from torch_sparse_kf.filters.sparse import predicted_size
from torch_sparse_kf.filters.suitability import Suitability, Task

_BETA = Default(vector=1.0, image=0.15)  # the frame's own estimate, against the prediction
_ETA = Default(vector=0.3, image=0.05)  # of the typical coefficient
_LAM = Default(vector=4.0, image=0.9)  # a zero's threshold, in correlations of a column with the noise
_STATIC_ETA = Default(vector=1.2, image=0.1)  # of the typical coefficient
_STATIC_LAM = Default(vector=3.0, image=30.0)  # a zero's threshold, in correlations of a column with the noise


class RWL1DF(L1Filter):
    """The prediction `p` says which coefficients are likely to be large, and lowers their weights:

        minimise  1/2 |y - A W z|^2 + lam sum_i w_i |z_i|,     w = 1 / (beta |z| + |W^H p| + eta)

    This is solved `reweightings` times, each with the `z` before it, starting from the predicted one. Dynamics
    that predict a variance `v` and an activity `a` replace `|W^H p|` by the size that they expect,
    `sqrt(a (|p|^2 + v))`, and an `uncertainty` is added to it. Shapes are those of `BPDN`.

    Source: Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        eta: The size below which a coefficient counts as zero. By default a share of the typical one.
        beta: How much the frame's own estimate counts in the weights, beside the prediction.
        reweightings: The solver's passes in a frame; by default 3 for an image in a basis, and otherwise 5.
        **parts: `noise_var`, `basis`, `dynamics`, `solver`, `penalty` and the others of `BPDN`.

    Examples:
        >>> import torch
        >>> first_mean, y = torch.tensor([[0.0, 1.0]]), torch.tensor([[2.0]])
        >>> RWL1DF(lam=6e-3, eta=0.05)(first_mean, y, torch.ones(1, 2)).x.round(decimals=1)
        tensor([[0., 2.]])
    """

    break_even = 0.5, 0.5
    _first_threshold = 0.8  # the prediction starts it nearer

    def __init__(
        self,
        lam: float | Tensor | None = None,
        eta: float | Tensor | None = None,
        beta: float | Tensor | None = None,
        *,
        reweightings: int | None = None,
        **parts: Unpack[Parts],
    ) -> None:
        if parts.get("passes") is not None:
            raise ValueError("RWL1DF calls its solver once for each reweighting; give reweightings in place of passes")
        super().__init__(lam, **parts)
        check_count("reweightings", reweightings, optional=True)
        self.eta, self.beta = Constant("eta", eta), Constant("beta", beta, allow_zero=True)
        self.reweightings = reweightings

    @classmethod
    def suits(cls, task: Task) -> Suitability:
        """Vectors, and random mixtures of pixels, on which total variation falls behind wherever much moves."""
        mixes = task.is_image and (task.A.properties.mixes or task.A.properties.explicit)
        if task.A.properties.sequential and not task.lag:
            return Suitability.GENERAL
        return Suitability.DESIGNED if (task.is_vector or mixes) and not task.lag else Suitability.UNSUITED

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        beta = self.beta(frame.y, frame.default(_BETA))
        eta = self.eta(frame.y, frame.default(_ETA) * frame.coefficient)
        lam = self.lam(frame.y, frame.default(_LAM) * frame.correlation * eta)
        prior, latest = self.prior(state, frame, state.x, eta)
        for k, factor in enumerate(self._continuation(state, frame, self._passes(frame.is_image))):
            if k and (refined := self.dynamics.refine(state.x, state.memory, latest.x)) is not state.x:
                prior, _ = self.prior(state, frame, refined, eta)
            weights = (lam if factor is None else factor * lam) / (beta * frame.magnitude(latest.z) + prior)
            latest = self._pass(latest, frame, weights)
        return latest

    def prior(self, state: L1State, frame: Frame, prediction: Tensor, eta: Tensor) -> tuple[Tensor, L1State]:
        """`|W^H p| + eta`, the size to expect of each coefficient; and the state with anything to remember about it."""
        expected = predicted_size(state, frame.W, frame.magnitude(frame.W.adjoint(prediction))) + eta
        uncertainty = self.dynamics.uncertainty(prediction, state.memory)
        return expected if uncertainty is None else expected + frame.W.spread(uncertainty), state

    def _passes(self, is_image: bool) -> int:
        return self.reweightings or (3 if is_image else 5)


class RWL1(L1Filter):
    """Solves each frame on its own, `reweightings` times: `minimise 1/2 |y - A W z|^2 + lam sum_i w_i |z_i|`.

    The first solve has equal weights, and each later one `w = 1 / (|z| + eta)` from the solve before.
    Shapes are those of `BPDN`.

    Source: Candes, Wakin and Boyd, "Enhancing sparsity by reweighted l1 minimization", 2008.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        eta: The size below which a coefficient counts as zero. By default a share of the typical one.
        reweightings: The number of solves. Only the first takes several `passes`.
        **parts: `noise_var`, `basis`, `dynamics`, `solver`, `penalty` and the others of `BPDN`.

    Examples:
        >>> import torch
        >>> RWL1(lam=0.1, eta=0.1)(None, torch.tensor([[3.0, 0.1]]), torch.eye(2)).x.round(decimals=1)
        tensor([[3., 0.]])
    """

    _image_iterations = 30  # each frame starts from zero
    _uses_prediction = False

    def __init__(
        self,
        lam: float | Tensor | None = None,
        eta: float | Tensor | None = None,
        *,
        reweightings: int = 5,
        **parts: Unpack[Parts],
    ) -> None:
        super().__init__(lam, **parts)
        check_count("reweightings", reweightings)
        self.eta, self.reweightings = Constant("eta", eta), reweightings

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        eta = self.eta(frame.y, frame.default(_STATIC_ETA) * frame.coefficient)
        lam = self.lam(frame.y, frame.default(_STATIC_LAM) * frame.correlation * eta)
        state = self.solve(self._cold_start(state), frame, lam / (eta + frame.coefficient))
        for _ in range(self.reweightings - 1):
            state = self._pass(state, frame, lam / (eta + frame.magnitude(state.z)))
        return state

    def budget(self, shape: Sequence[int]) -> tuple[int, int] | None:
        first = super().budget(shape)
        return first and (first[0] + self.reweightings - 1, first[1])
