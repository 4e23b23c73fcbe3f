"""Reweighted l1 dynamic filtering."""

from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf.constant import Constant
from torch_sparse_kf.dynamics import DynamicsLike
from torch_sparse_kf.filters.l1 import Frame, L1Filter, L1State
from torch_sparse_kf.operators.basis import BasisLike
from torch_sparse_kf.solvers.problem import Solution, Solver


class RWL1DF(L1Filter):
    """The prediction `p` says which coefficients are likely to be large, and lowers their weights:

        minimise  1/2 |y - A W z|^2 + lam sum_i w_i |z_i|,     w = 1 / (beta |z| + |W^H p| + eta)

    This is solved `reweightings` times, each with the `z` before it, starting from the predicted one.
    By default that is 3 times for an image in a basis, and otherwise 5.
    Shapes and the other arguments are those of `BPDN`.

    Example:
        >>> import torch
        >>> first_mean, y = torch.tensor([[0.0, 1.0]]), torch.tensor([[2.0]])
        >>> RWL1DF(lam=6e-3, eta=0.05)(first_mean, y, torch.ones(1, 2)).x.round(decimals=1)
        tensor([[0., 2.]])
    """

    _image_iterations = 20

    def __init__(
        self,
        lam: float | Tensor | None = None,
        eta: float | Tensor | None = None,
        beta: float | Tensor = 1.0,
        *,
        reweightings: int | None = None,
        noise_var: float | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(lam, noise_var, basis, dynamics, solver)
        if reweightings is not None:
            check_count("reweightings", reweightings)
        self.eta, self.beta = Constant("eta", eta), Constant("beta", beta, allow_zero=True)
        self.reweightings = reweightings

    def _estimate(self, state: L1State, frame: Frame) -> Solution:
        W, beta = frame.W, self.beta(frame.y)
        eta = self.eta(frame.y, (0.08 if frame.is_image else 0.3) * frame.coefficient)
        lam = self.lam(frame.y, (10.0 if frame.is_image else 4.0) * frame.correlation * eta)
        expected = W.magnitude(W.adjoint(state.x))

        def weights(index: int, z: Tensor) -> Tensor:
            prediction = self.dynamics.refine(state.x, state.memory, W(z)) if index else state.x
            predicted = expected if prediction is state.x else W.magnitude(W.adjoint(prediction))
            return lam / (beta * W.magnitude(z) + predicted + eta)

        return self._reweight(frame, weights, state.z, self.reweightings or (3 if frame.is_image else 5))
