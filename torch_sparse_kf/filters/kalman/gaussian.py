"""Gaussian beliefs, as the Kalman filters share them, and the states that give their likelihoods and error bars.

A covariance is carried as a root `U` `(B, K, N)` with `P = U^H U`, so no rounding can make it indefinite.
A noise variance has three axes: `(B, 1, 1)` or `(B, 1, N)` for a diagonal, `(B, N, N)` for a matrix.
Any `B` may be 1, for something that all samples share. Likelihoods and error bars are computed only when read.
"""

import math
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_finite, check_memory
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._kernels import kalman as kernels
from torch_sparse_kf._kernels.dispatch import is_plain
from torch_sparse_kf._kernels.kalman_scan import OUTLYING, PATIENCE, STUDENT_STEPS
from torch_sparse_kf._tensors import (
    as_dtype,
    as_shape,
    cast_like,
    divide,
    energy,
    free_to_inspect,
    has_double,
    has_values,
    hashed_signs,
    in_double,
    positive,
    real_dtype,
    root,
    squared,
)
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import ASSUMED_NOISE_SHARE
from torch_sparse_kf.operators.transforms.base import Transform
from torch_sparse_kf.state import State

_MOST_WORK_ON_CPU = 10**12  # multiply-adds a frame and sample: a minute or so
_POWER_MEMORY = 0.8  # about five frames: enough to smooth the size of a few measurements
_MATRICES_HELD = 6  # by an update at once, in double precision
_ADVICE = "use a filter without a covariance, such as RWL1DF (rwl1-df)"
_MOST_EXACT_ATOMS = 2048  # each costs one use of the transform
_GROUPS = 257  # a prime, so that a group does not run down one column of an image
_AT_ONCE = 32  # signals synthesised together, which bounds the memory


class Variance(Constant):
    """A `Constant` that is a number, `(B, 1)`, `(N,)`, or a covariance `(N, N)`, `(B, N, N)` or `(B, T, N, N)`."""

    def __init__(self, name: str, value: float | Tensor | None, *, allow_zero: bool = False) -> None:
        is_matrix = isinstance(value, Tensor) and value.ndim > 1 and (value.shape[1:] != (1,) or len(value) == 1)
        matrix = cast(Tensor, value) if is_matrix else None
        super().__init__(name, value if matrix is None else None, allow_zero=allow_zero)
        self.name = name
        if matrix is not None:
            matrix = matrix if matrix.is_floating_point() or matrix.is_complex() else in_double(matrix.float())
            check_covariance(name, matrix.detach(), allow_zero)
            self._give(matrix)

    def _give(self, value: float | Tensor | None) -> None:
        """A matrix keeps the rounding error of the precision that it was given or loaded in."""
        super()._give(value)
        self._rounding = torch.finfo(value.dtype).eps if isinstance(value, Tensor) and value.ndim > 1 else 0.0

    def of(self, like: Tensor, default: Tensor | None, frame: int = 0) -> Tensor:
        """The variance, with three axes, of vectors like `like` `(B, N)`. The default is `(B, 1)`."""
        if isinstance(self.value, Tensor) and self.value.ndim == 4:
            return self.over(like, range(frame, frame + 1))[:, 0]
        if isinstance(self.value, float) and is_plain(gain := self.log_gain) and not gain.requires_grad:
            # One operation in place of five, which shows in a small filter's time.
            return like.new_full((1, 1, 1), self.value * math.exp(gain.item()), dtype=real_dtype(like.dtype))
        if self.value is None:
            return self(like, default)[..., None]
        value, (batch, size) = self(like), like.shape
        if value.shape in ((size, size), (1, size, size), (batch, size, size)):
            return self._checked_matrices(value.reshape(-1, size, size), like)
        if value.shape not in ((), (1,), (size,), (1, 1), (batch, 1)):
            expected = f"a number, ({size},), ({batch}, 1), ({size}, {size}) or ({batch}, {size}, {size})"
            raise ValueError(f"{self.name} must be {expected}, got {tuple(value.shape)}")
        return torch.atleast_2d(value)[:, None]

    def over(self, like: Tensor, frames: range) -> Tensor:
        """A given variance in each of these frames, `(B, T, ., .)`, with `T` one if it never changes."""
        if not (isinstance(value := self.value, Tensor) and value.ndim == 4):
            return self.of(like, None)[:, None]
        if len(value) not in (1, len(like)) or value.shape[2] != like.shape[1] or value.shape[1] < frames.stop:
            expected = f"(1 or {len(like)}, at least {frames.stop}, {like.shape[1]}, {like.shape[1]})"
            raise ValueError(f"{self.name} for each frame must be {expected}, got {tuple(value.shape)}")
        matrices = cast_like(value[:, frames.start : frames.stop], like)
        return self._checked_matrices(cast_like(self.log_gain, like).exp() * matrices, like)

    def _checked_matrices(self, matrices: Tensor, like: Tensor) -> Tensor:
        if matrices.is_complex() and not like.is_complex():
            raise ValueError(f"{self.name} is complex but y and A are real; pass a complex y")
        return lifted(matrices, max(self._rounding, torch.finfo(matrices.dtype).eps))


def lifted(matrix: Tensor, rounding: float) -> Tensor:
    """The Hermitian part, with the diagonal raised past the rounding that leaves a singular matrix indefinite."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    return (matrix + matrix.mH) / 2 + torch.diag_embed(matrix.shape[-1] * rounding * diagonal.real)


def check_covariance(name: str, matrix: Tensor, allow_zero: bool) -> None:
    if matrix.ndim > 4 or matrix.shape[-1] != matrix.shape[-2] or matrix.numel() == 0:
        raise ValueError(f"{name} must be a number, a vector or a square matrix, got shape {tuple(matrix.shape)}")
    check_finite(name, matrix)
    rounding = torch.finfo(matrix.dtype).eps
    matrix = in_double(matrix)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real
    symmetric = (matrix - matrix.mH).abs().max() <= rounding**0.5 * diagonal.max()
    empty = (matrix == 0).all(-1) & allow_zero
    if not symmetric or _linalg.cholesky(lifted(matrix, rounding) + torch.diag_embed(empty)).info.any():
        raise ValueError(f"{name} must be symmetric and positive {'semi-' if allow_zero else ''}definite")


def check_size(who: str, elements: int, work: int, like: Tensor) -> None:
    """Refuse matrices of so many `elements` in all, or so much `work` a frame and sample, that waiting is hopeless."""
    check_memory(who, _MATRICES_HELD * elements, in_double(like.new_empty(0)), _ADVICE)
    if like.device.type == "cpu" and work > _MOST_WORK_ON_CPU:
        raise MemoryError(f"{who} is too large for a CPU, at {work:.0e} operations a frame; {_ADVICE}")


def running_power(power: Tensor, y: Tensor, A: Operator) -> Tensor:
    """Move `power` `(B, 2)`, a signal entry's mean square and the noise variance to assume, towards this frame's.

    It stays zero until a frame has a size, and dropped or all-zero frames leave it as it is.
    """
    rows = A.row_energy(y).expand(len(y), -1)
    count = rows.count_nonzero(1)  # the sizes are two of a `Scale`'s, in half of its operations
    passed = count * A.norm(y).square() if A.properties.ill_conditioned else rows.sum(1)
    current = positive(energy(y)[:, None] / positive(torch.stack([passed, count * (1 / ASSUMED_NOISE_SHARE)], 1)))
    blended = torch.where(power > 0, torch.lerp(current, power, _POWER_MEMORY), current)
    return torch.where(y.any(1, keepdim=True), blended, power)


def as_matrix(variance: Tensor, size: int) -> Tensor:
    """A variance in any of its forms as `(..., size, size)`."""
    is_matrix = variance.shape[-2] == size
    return variance if is_matrix else torch.diag_embed(variance[..., 0, :].expand(*variance.shape[:-2], size))


def added(first: Tensor, second: Tensor, size: int) -> Tensor:
    """The sum of two three-axis variances, which stays a diagonal if both are."""
    if first.shape[1] == second.shape[1]:
        return first + second
    return as_matrix(first, size) + as_matrix(second, size)


def diagonal_of(variance: Tensor) -> Tensor:
    return (variance[..., 0, :] if variance.shape[-2] == 1 else variance.diagonal(dim1=-2, dim2=-1)).real


def unexpanded(root: Tensor) -> Tensor:
    """`root[:1]` if every sample has the same root, so that the batch pays for one."""
    if root.shape[0] == 1 or not has_values(root):
        return root
    # Saving or casting a state turns one root into equal copies.
    may_compare = free_to_inspect(root) and not root.requires_grad
    return root[:1] if root.stride(0) == 0 or (may_compare and torch.equal(root[1:], root[:-1])) else root


class Conditioned(NamedTuple):
    """What a measurement does to a Gaussian. Both roots are upper triangular."""

    gain: Tensor  # transposed, (B, M, N), so that the mean moves by `innovation @ gain`
    root: Tensor  # of the new covariance, (B, N, N)
    innovation_root: Tensor  # of the innovation's covariance, (B, M, M)


def condition(
    root: Tensor, process: Tensor, matrix: Tensor, noise: Tensor, transition: Tensor | None = None
) -> Conditioned:
    """Measure `y = A x + noise`, where `x` has the covariance `P = F root^H root F^H + process`.

    `A` is `matrix`, and `F` is `transition` or the identity. One Cholesky factorisation of the joint covariance of
    `(y, x)` gives the whole update, with no subtraction that could leave the result indefinite:

        [A P A^H + noise   A P]  =  U^H U,     U = [innovation_root   C       ],     gain^H = innovation_root^-1 C
        [P A^H             P  ]                    [0                 new root]

    `P` and the noise may be singular.
    """
    _, M, N = matrix.shape
    slack, floor = pivot_limits(M, N, matrix)
    if (compiled := kernels.condition(root, process, matrix, noise, transition, slack, floor)) is not None:
        return Conditioned(*compiled)

    moved = in_double(root if transition is None else root @ transition.mH)
    A, P = in_double(matrix.to(root.dtype)), moved.mH @ moved + as_matrix(process, N)
    cross = A @ P
    S = cross @ A.mH + as_matrix(noise, M)
    cross, P = cross.expand(len(S), -1, -1), P.expand(len(S), -1, -1)
    joint, variances = torch.cat([torch.cat([S, cross], 2), torch.cat([cross.mH, P], 2)], 1), diagonal_of(P)
    # What the joint diagonal would be if no terms cancelled.
    reach = torch.cat([(squared(A) @ variances[..., None])[..., 0] + diagonal_of(noise), variances], 1)
    alive = reach.abs() > floor
    joint.diagonal(dim1=1, dim2=2).add_(torch.where(alive, reach, 1 / slack), alpha=slack)
    U, failed = _linalg.cholesky(joint, upper=True)
    # Only a learned matrix that has left the positive cone can fail, and it must not do so silently.
    U = torch.where(failed[:, None, None] > 0, torch.nan, U)
    gain = _linalg.solve_triangular(U[:, :M, :M], U[:, :M, M:], upper=True).conj()
    parts = gain, (U := U * alive[..., None])[:, M:, M:], U[:, :M, :M]
    return Conditioned(*(part.to(root.dtype, copy=True, memory_format=torch.contiguous_format) for part in parts))


def pivot_limits(M: int, N: int, like: Tensor) -> tuple[float, float]:
    """Each pivot is raised by the rounding error it may hold. Below the floor, underflow has made it meaningless."""
    precision = torch.finfo(torch.float64 if has_double(like.device) else torch.float32)
    return 2 * (M + N) * precision.eps, precision.tiny / precision.eps


def observed_root(innovation_root: Tensor, y: Tensor, A: Operator) -> Tensor:
    """An innovation's root for each sample, with zero rows for the missing measurements."""
    observed = A.observed(y)
    return (innovation_root if observed is None else innovation_root * observed[..., None]).expand(y.shape[0], -1, -1)


def triangular(root: Tensor, variance: Tensor) -> Tensor:
    """The upper triangular root of `root^H root + variance`, which may be singular: the update on no measurement."""
    nothing = root.new_zeros(1, 1, root.shape[2])
    return condition(root, variance, nothing, nothing[..., :1]).root


def covariance(root: Tensor) -> Tensor:
    """`root^H root`, exactly Hermitian."""
    product = root.mH @ root
    return (product + product.mH) / 2


def corrected(mean: Tensor, innovation: Tensor, gain: Tensor, *, sign: int = 1, kept: float = 1) -> Tensor:
    """`kept mean + sign innovation @ gain`, `(B, ...)`, for an innovation `(B, M)` and the gain of `condition`."""
    if gain.shape[0] == 1:
        return as_shape(mean.flatten(1).addmm(innovation, gain[0], alpha=sign, beta=kept), mean.shape)
    return mean.flatten(1)[:, None].baddbmm(innovation[:, None], gain, alpha=sign, beta=kept).view(mean.shape)


def innovation(y: Tensor, matrix: Tensor, mean: Tensor) -> Tensor:
    """`y - matrix mean`, `(B, M)`."""
    return corrected(y, mean.flatten(1), as_dtype(matrix, y.dtype).mT, sign=-1)


def student_factors(
    innovation: Tensor, expected: Tensor, noise: Tensor, present: Tensor, refused: Tensor | None, dof: float
) -> tuple[Tensor, Tensor]:
    """Under Student's t noise, the factor on each reading's variance and its count of outliers in a row, `(B, M)`.

    `expected` is the variance of its prediction. The variational fixed point is approached from the side on which
    the noise has caused the whole innovation.
    """
    usual = diagonal_of(noise)
    miss, expected = divide(squared(innovation), usual), divide(expected, usual)
    factor = (dof + miss) / (dof + 1)
    for _ in range(STUDENT_STEPS):
        share = factor / (factor + expected)
        factor = (dof + share.square() * miss + share * expected) / (dof + 1)
    refused = torch.zeros_like(factor) if refused is None else refused
    refused = torch.where(present, (refused + 1) * (factor > OUTLYING), refused)
    return torch.where(present & (usual > 0) & (refused <= PATIENCE), factor, 1), refused


def widened(noise: Tensor, factors: Tensor) -> Tensor:
    """A noise variance, with each reading's multiplied by its entry of `factors` `(..., M)`."""
    factors = factors[..., None, :]
    return noise * (factors if noise.shape[-2] == 1 else root(factors) * root(factors).mT)


def white_noise(noise_var: float | Tensor | None) -> Constant:
    if isinstance(noise_var, Tensor) and (shape := tuple(noise_var.shape)) not in ((), (1,), (*shape[:1], 1)):
        raise ValueError(f"noise_var must be one number for this filter, or one a sample as (B, 1); got shape {shape}")
    return Constant("noise_var", noise_var, allow_zero=True)


class InnovationState(State):
    """A state that keeps how far its frame was from the prediction, and how far it expected it to be.

    Both fields are `None` before the first frame. An entry that is missing, or has no variance, has a zero row in `U`.
    """

    innovation: Tensor | None = None  # e = y - A prediction, (B, M); zero where y is missing
    innovation_root: Tensor | None = None  # upper triangular U (B, M, M), such that e has the covariance S = U^H U
    zero_padded = "innovation", "innovation_root", "refused", "down_weighted"

    @property
    def log_likelihood(self) -> Tensor | None:
        """`log N(e; 0, S)` over the observed entries, `(B,)`; zero for a dropped frame."""
        if self.innovation is None or self.innovation_root is None:
            return None
        return log_likelihood(self.innovation, self.innovation_root)


def whitened(U: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """`U^-H columns` for an innovation's root, with zeros for the absent readings; and which those are."""
    absent = U.diagonal(dim1=-2, dim2=-1) == 0
    white = _linalg.solve_triangular(U.mH + torch.diag_embed(absent), columns, upper=False)
    return white.masked_fill(absent[..., None], 0), absent


def log_likelihood(innovation: Tensor, U: Tensor) -> Tensor:
    white, absent = whitened(U, innovation[..., None])
    misfit = squared(white[..., 0]) + 2 * U.diagonal(dim1=1, dim2=2).real.masked_fill(absent, 1).log()
    return log_density(misfit.sum(1), (~absent).sum(1), is_complex=white.is_complex())


def log_density(misfit: Tensor, count: Tensor, *, is_complex: bool) -> Tensor:
    """Of a real or circular complex Gaussian in `count` dimensions, given `misfit = e^H S^-1 e + log |S|`."""
    share = 1.0 if is_complex else 0.5
    return -share * (misfit + count.to(misfit.dtype) * math.log(math.pi / share))


class BasisState(State):
    """A belief about the coefficients of `x = W z`, which gives error bars on `x`.

    The filter hands over `W` with `seen_through`. A subclass has a `variance` for each coefficient, which are
    taken to be independent, or defines `_signal_variance`.
    """

    stored_std: Tensor | None = None  # `std`, only in a state that was read from a file, which cannot hold W
    _basis = None  # no field, since a module can be neither saved nor exported

    @property
    def std(self) -> Tensor | None:
        """The posterior standard deviation of each entry of `x`, `(B, *shape)`."""
        if self._basis is None:
            return self.stored_std
        return root(self._signal_variance(self._basis)).reshape(self.x.shape)

    def seen_through(self, W: Transform) -> Self:
        """A copy that knows its basis `W`."""
        return super().replace(stored_std=None)._holding(W)

    def replace(self, **changes: Any) -> Self:
        return super().replace(**changes)._holding(self._basis)

    def save(self, path: PathLike) -> None:
        with torch.no_grad():
            State.save(self.replace(stored_std=self.std), path)

    def _holding(self, W: Transform | None) -> Self:
        object.__setattr__(self, "_basis", W)
        return self

    def _signal_variance(self, W: Transform) -> Tensor:
        return variance_of_independent(W, self.variance)  # type: ignore[attr-defined]


def variance_of_sum(W: Transform, terms: Tensor) -> Tensor:
    """The variances of `W sum_s u_s terms_s`, `(B, *shape)`, for `terms` `(B, S, K)` and independent unit `u_s`."""
    return torch.stack([squared(W(some)).sum(1) for some in terms.split(_AT_ONCE, 1)]).sum(0)


def variance_of_independent(W: Transform, variance: Tensor) -> Tensor:
    """The variances of `W z`, `sum_k |W_nk|^2 variance_k`, for independent coefficients `(B, K)`.

    Many atoms are synthesised in groups, with random signs. That errs only where two of a group overlap: by 4 % of
    the deviation if all do, as for the DCT, and by less for wavelets.
    """
    if W.properties.identity:
        return variance
    position = torch.arange(W.in_size, device=variance.device)
    groups = W.in_size if W.in_size <= _MOST_EXACT_ATOMS else _GROUPS
    signed = (root(variance) * hashed_signs(position, 0).to(variance.dtype))[:, None]
    labels = position[:groups, None].split(_AT_ONCE)
    return torch.stack([variance_of_sum(W, signed * (position % groups == some)) for some in labels]).sum(0)
