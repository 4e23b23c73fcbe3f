"""Simple estimates to compare the other filters with."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_count, check_memory
from torch_sparse_kf._linalg import conjugate_gradients
from torch_sparse_kf._tensors import check_tensor, divide, energy, per_sample, squared
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.filters.sparse import Basis, BasisLike
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.solvers.bayesian.evidence import slots, spread, times
from torch_sparse_kf.state import State


class ZeroFilling(Filter[State]):
    """`x = c A^H y`, with the number `c` that fits `y` best: the baseline that uses neither sparsity nor time.

    With orthonormal rows `c` is 1, and what was not measured is zero. `y` is `(B, M)` and `x` is `(B, *shape)`.

    Args:
        dynamics: See `Dynamics`. Here they only bridge dropped frames.

    Examples:
        >>> ZeroFilling()(None, torch.tensor([[4.0]]), torch.tensor([[2.0, 0.0]])).x
        tensor([[2., 0.]])
    """

    tolerated_misfit = 1.0

    def update(self, state: State, y: Tensor, A: Operator) -> State:
        x = A.adjoint(y)
        return state.replace(x=per_sample(divide(energy(x), energy(A(x))), x) * x)


_SOLVED = 1e-8  # of the first residual's energy; further steps would chase rounding


class SharingState(State):
    """Adds `images` `(B, C, *shape)`: each coil's own picture, whose spectrum holds that coil's latest samples."""

    images: Tensor


class ViewSharing(Filter[SharingState]):
    """The baseline of dynamic MRI: each coil keeps its most recent sample of each position in k-space.

        images[c] += F^+ (y[c] - F images[c]),      x = sum_c conj(maps[c]) images[c] / sum_c |maps[c]|^2

    `F` is the frame's sampling. On a grid that replaces the sampled positions and leaves the others. For radial scans
    and any other operator it is likewise the least change that agrees with the new measurements. Without coils there
    is one image. `y` is `(B, *A.out_shape)` and `x` is `(B, *shape)`. It neither denoises nor unfolds aliasing.

    Args:
        iterations: Conjugate gradient steps for `F^+`. Orthonormal or disjoint rows need, and get, only one.
        dynamics: See `Dynamics`.

    Examples:
        >>> state = ViewSharing()(None, torch.tensor([[1.0, 2.0]]), torch.eye(2))
        >>> ViewSharing()(state, torch.tensor([[torch.nan, 5.0]]), torch.eye(2)).x
        tensor([[1., 5.]])
    """

    tolerated_misfit = 1.0

    def __init__(self, iterations: int = 4, *, dynamics: DynamicsLike = None) -> None:
        super().__init__(dynamics)
        check_count("iterations", iterations)
        self.iterations = iterations

    def budget(self, shape: Sequence[int]) -> tuple[int, int]:
        return 1, self.iterations

    def start(self, x: Tensor, A: Operator) -> SharingState:
        return SharingState(x=x, images=_coils(A, x)[0] * x.unsqueeze(1))

    def update(self, state: SharingState, y: Tensor, A: Operator) -> SharingState:
        maps, F = _coils(A, y)
        if (coils := maps.shape[1]) != state.images.shape[1]:
            raise ValueError(f"the state holds {state.images.shape[1]} coils, but A has {coils}")
        observed = A.observed(y)

        def measure(images: Tensor) -> Tensor:
            samples = F(images.transpose(0, 1)).transpose(0, 1).flatten(1)
            return samples if observed is None else samples * observed

        def back(residual: Tensor) -> Tensor:
            weighted = F.precondition(residual.unflatten(1, (coils, -1)).transpose(0, 1))
            if observed is not None:
                weighted = weighted * observed.unflatten(1, (coils, -1)).transpose(0, 1)
            return F.adjoint(weighted).transpose(0, 1)

        images = state.images + maps * (state.x - _combined(state.images, maps)).unsqueeze(1)  # what the dynamics did
        change = back(y - measure(images))
        if not (F.properties.orthonormal_rows or F.properties.disjoint_rows):
            change = conjugate_gradients(lambda x: back(measure(x)), change, self.iterations, solved=_SOLVED)
        images = images + change
        return state.replace(x=_combined(images, maps), images=images)


def _coils(A: Operator, like: Tensor) -> tuple[Tensor, Operator]:
    maps, F = A.coils(like) or (like.new_ones(1, 1, *A.in_shape), A)
    return maps, F.flattened()


def _combined(images: Tensor, maps: Tensor) -> Tensor:
    return divide((maps.conj() * images).sum(1), squared(maps).sum(1))


class OracleLeastSquares(Filter[State]):
    """`minimise |y - A W z|^2` over the `z` that are zero off the true support, frame by frame.

    It is told what real filters must find out, so it is a reference for simulations and not a usable filter. A filter
    that remembers amplitudes can still beat it. Where the measurements do not fix `z`, it gives the shortest solution.

    Source: as compared in Charles, Balavoine and Rozell, arXiv:1507.06145.

    Args:
        support: Boolean `(B, T, K)`, or `(B, T, *shape)` without a basis.
        dynamics: They only bridge dropped frames.
        basis: `W`; the identity by default.

    Examples:
        >>> oracle = OracleLeastSquares(torch.tensor([[[False, True]]]))
        >>> oracle(None, torch.tensor([[6.0]]), torch.tensor([[1.0, 2.0]])).x
        tensor([[0., 3.]])
    """

    support: Tensor
    tolerated_misfit = 1.0

    def __init__(self, support: Tensor, *, dynamics: DynamicsLike = None, basis: BasisLike = None) -> None:
        super().__init__(dynamics)
        if check_tensor("support", support).dtype != torch.bool or support.ndim < 3 or support.numel() == 0:
            raise ValueError(f"support must be boolean (B, T, K), got {support.dtype} of shape {tuple(support.shape)}")
        self.register_buffer("support", support.flatten(2).clone(), persistent=False)
        self.basis = Basis(basis or "identity")
        self._width = max(1, int(self.support.sum(2).max()))

    def update(self, state: State, y: Tensor, A: Operator) -> State:
        W, (batch, frames, size) = self.basis(A.in_shape), self.support.shape
        if batch not in (1, len(y)) or size != W.in_size or state.frame >= frames:
            needed = f"({len(y)}, {state.frame + 1} or more, {W.in_size})"
            raise ValueError(f"support must have shape {needed}, got {tuple(self.support.shape)}")
        elements = 4 * len(y) * self._width * (size + A.out_size)
        check_memory(f"least squares on {self._width} columns", elements, y, "use RWL1DF (rwl1-df) as the reference")
        active = self.support[:, state.frame].to(y.device).expand(len(y), -1)
        index = slots(active, self._width)
        used = active.gather(1, index)
        units = y.new_zeros(self._width, len(y), size).scatter(2, index.T[..., None], used.T[..., None].to(y.dtype))
        columns = A(W(units)).permute(1, 2, 0)
        return state.replace(x=W(spread(times(_linalg.pinv(columns), y) * used, index, size)))
