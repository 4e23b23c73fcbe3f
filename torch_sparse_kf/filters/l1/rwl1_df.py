"""Reweighted l1 dynamic filtering."""

from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.contract.constant import Constant
from torch_sparse_kf.filters.contract.suitability import Suitability, Task
from torch_sparse_kf.filters.l1.base import L1Filter
from torch_sparse_kf.filters.l1.frame import Default, Frame, L1State
from torch_sparse_kf.filters.l1.image_steps import ImageSteps
from torch_sparse_kf.operators.transforms.basis import BasisLike
from torch_sparse_kf.solvers.penalties import Penalty
from torch_sparse_kf.solvers.problem import Solver

_BETA = Default(vector=1.0, image=0.15)  # the frame's own estimate, against the prediction
_ETA = Default(vector=0.3, image=0.05)  # of the typical coefficient
_LAM = Default(vector=4.0, image=0.9)  # a zero's threshold, in correlations of a column with the noise
_REWEIGHTINGS = Default(vector=5, image=3)


class RWL1DF(L1Filter):
    """The prediction `p` says which coefficients are likely to be large, and lowers their weights:

        minimise  1/2 |y - A W z|^2 + lam sum_i w_i |z_i|,     w = 1 / (beta |z| + |W^H p| + eta)

    This is solved `reweightings` times, each with the `z` before it, starting from the predicted one. Dynamics
    that give an `uncertainty` add it to `|W^H p|`. Shapes are those of `BPDN`.

    Source: Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        lam: A number or weights `(K,)` or `(B, K)`. By default it follows each frame's scale and noise.
        eta: The size below which a coefficient counts as zero. By default a share of the typical one.
        beta: How much the frame's own estimate counts in the weights, beside the prediction.
        reweightings: The number of solves; by default 3 for an image in a basis, and otherwise 5.
        noise_var: As for `BPDN`.
        basis: As for `BPDN`.
        dynamics: How to predict; see `Dynamics`. By default `p` is the last estimate.
        solver: As for `BPDN`.
        plain: As for `BPDN`.
        penalty: As for `BPDN`.
        image_steps: As for `BPDN`.

    Examples:
        >>> import torch
        >>> first_mean, y = torch.tensor([[0.0, 1.0]]), torch.tensor([[2.0]])
        >>> RWL1DF(lam=6e-3, eta=0.05)(first_mean, y, torch.ones(1, 2)).x.round(decimals=1)
        tensor([[0., 2.]])
    """

    _continuation = 0.8  # the prediction starts it nearer

    def __init__(
        self,
        lam: float | Tensor | None = None,
        eta: float | Tensor | None = None,
        beta: float | Tensor | None = None,
        *,
        reweightings: int | None = None,
        noise_var: float | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
        solver: Solver | None = None,
        plain: bool = False,
        penalty: Penalty | None = None,
        image_steps: ImageSteps | bool = True,
    ) -> None:
        super().__init__(lam, noise_var, basis, dynamics, solver, plain, penalty, image_steps)
        if reweightings is not None:
            check_count("reweightings", reweightings)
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
        passes = self.reweightings or int(frame.default(_REWEIGHTINGS))
        for index, factor in enumerate(self._continuation_schedule(state, frame, passes) or [1.0] * passes):
            if index and (refined := self.dynamics.refine(state.x, state.memory, latest.x)) is not state.x:
                prior, _ = self.prior(state, frame, refined, eta)
            latest = self._pass(latest, frame, factor * lam / (beta * frame.magnitude(latest.z) + prior))
        return latest

    def prior(self, state: L1State, frame: Frame, prediction: Tensor, eta: Tensor) -> tuple[Tensor, L1State]:
        """The size to expect of each coefficient, and the state with anything to remember about it."""
        expected = frame.magnitude(frame.W.adjoint(prediction)) + eta
        uncertainty = self.dynamics.uncertainty(prediction, state.memory)
        return expected if uncertainty is None else expected + frame.W.spread(uncertainty), state
