"""Filters that look for few coefficients `z` in a basis, `x = W z`."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_choice, check_memory
from torch_sparse_kf._tensors import divide, energy, free_to_inspect, inner, normalised, root, squared
from torch_sparse_kf.dynamics.base import Dynamics, corrects, is_static, jacobian_of
from torch_sparse_kf.filters.base import Filter, S
from torch_sparse_kf.operators.base import Operator, destination
from torch_sparse_kf.operators.measured import balanced, observed_rows
from torch_sparse_kf.operators.transforms.base import DCT, Dictionary, Gradient, Identity, Transform
from torch_sparse_kf.operators.transforms.wavelets import DualTree, Wavelet
from torch_sparse_kf.solvers.penalties import L1, NonNegative, Penalty
from torch_sparse_kf.state import State

_SPARSE_ENERGY = 0.95  # a recovered sparse signal has more than this in as many entries as a quarter of the rows
_LEAST_SPARSE_SHARE = 0.25  # so that a prediction that explains nothing is let go, however dense
_SMOOTH = 5.0  # standard deviations of the correlation between neighbours in white noise
BasisLike = str | Transform | None
_BASES: dict[str, Callable[[tuple[int, ...]], Transform]] = {
    "identity": Identity,
    "dct": DCT,
    "wavelet": lambda shape: Wavelet(shape, stretch=_stretches(shape)),
    "dual-tree": lambda shape: DualTree(shape, stretch=_stretches(shape)),
    "decorrelated-wavelet": lambda shape: Wavelet(shape, stretch=_stretches(shape), decorrelate=True),
    "decorrelated-dual-tree": lambda shape: DualTree(shape, stretch=_stretches(shape), decorrelate=True),
    "padded-wavelet": lambda shape: Wavelet(shape, stretch=False),
    "padded-dual-tree": lambda shape: DualTree(shape, stretch=False),
}
_FOR_COMPILED: dict[tuple[str, tuple[int, ...], str], Transform] = {}


def _stretches(shape: tuple[int, ...]) -> bool:
    return min(shape[-2:]) >= 8  # a side shorter than the filters is all border, and stretching makes its atoms alike


class Basis(nn.Module):
    """A filter's `basis`, which is a `Transform` or a name. Call it with a signal's shape to get the transform.

    "wavelet" and "dual-tree" stretch an image to a size that suits them, and their "padded-" forms add zeros.
    """

    def __init__(self, basis: BasisLike) -> None:
        super().__init__()
        self.transform = basis if isinstance(basis, Transform) else None
        self.name = "identity" if basis is None or isinstance(basis, Transform) else basis
        if isinstance(basis, Tensor):
            raise TypeError(f"basis must be a name or a Transform; wrap a matrix in {Dictionary.__name__}")
        check_choice("basis", self.name, _BASES)
        self.is_default = basis is None
        self._device = torch.device("cpu")
        self._built: dict[tuple[str, tuple[int, ...]], Transform] = {}

    def forward(self, shape: tuple[int, ...], decorrelated: bool | None = None) -> Transform:
        if self.transform is None:
            name = f"decorrelated-{self.name}" if decorrelated and self.name in ("wavelet", "dual-tree") else self.name
            if (name, shape) not in self._built:
                self._built[name, shape] = _built(name, shape, self._device)
            return self._built[name, shape]
        if self.transform.out_shape != shape:
            raise ValueError(
                f"basis makes signals of shape {self.transform.out_shape}, but A measures {shape}; "
                "Dense(A, shape) gives a matrix's signals a shape"
            )
        return self.transform

    def extra_repr(self) -> str:
        return self.name if self.transform is None else ""

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A compiled step finds the transform's constants on the device that the filter was moved to."""
        if (device := destination(convert, self._device)) is not None and device != self._device:
            self._device, self._built = device, {}
        return super()._apply(convert, recurse)


def _built(name: str, shape: tuple[int, ...], device: torch.device) -> Transform:
    if not torch.compiler.is_compiling():
        return _BASES[name](shape).to(device)
    _build_untraced(name, shape, str(device))
    return _FOR_COMPILED[name, shape, str(device)]


@torch.compiler.assume_constant_result
def _build_untraced(name: str, shape: tuple[int, ...], device: str) -> bool:
    """The compiler runs this as it stands. It could not trace the design of the filters, which is done in NumPy."""
    if (name, shape, device) not in _FOR_COMPILED:
        _FOR_COMPILED[name, shape, device] = _BASES[name](shape).to(device)
    return True


def sensing(A: Operator, W: Transform) -> Operator:
    """The map from coefficients to measurements."""
    return A if W.properties.identity else A @ W


def follow(z: Tensor, before: Tensor, after: Tensor, W: Transform) -> Tensor:
    """Coefficients for the signal `after`, given those of `before`. A redundant frame keeps what it can of `z`."""
    return after.flatten(1) if W.properties.identity else z + W.adjoint(after - before)


def coefficient_jacobian(dynamics: Dynamics, state: State, W: Transform) -> Tensor | None:
    """The derivative of `follow` along the dynamics, `(B, K, K)` or `(1, K, K)`; `None` stands for the identity."""
    if is_static(dynamics):
        return None
    advice = "use a matrix-free filter such as RWL1DF (rwl1-df)"
    check_memory("the Jacobian of the dynamics", 4 * len(state.x) * W.in_size**2, state.x, advice)
    jacobian = jacobian_of(dynamics, state.x, state.memory, state.inputs)
    if jacobian is None or W.properties.identity:
        return jacobian
    atoms = W.matrix(state.x).to(jacobian.dtype)
    return torch.eye(W.in_size, dtype=atoms.dtype, device=atoms.device) + atoms.mH @ (jacobian @ atoms - atoms)


def predicted_std(state: State, W: Transform) -> Tensor | None:
    """The deviation that the dynamics predict for each coefficient, `(B, K)`, if they predict one."""
    return None if state.prior is None or state.prior.variance is None else W.spread(root(state.prior.variance))


def predicted_activity(state: State, W: Transform) -> Tensor | None:
    """The chance that each coefficient is active, `(B, K)`, if they predict one and the coefficients are the signal."""
    if state.prior is None or state.prior.activity is None or not W.properties.identity:
        return None
    return state.prior.activity.flatten(1)


def predicted_size(state: State, W: Transform, size: Tensor) -> Tensor:
    """The root mean square `(B, K)` to expect of each coefficient, if that of its predicted mean is `size`."""
    if (std := predicted_std(state, W)) is None:
        return size
    power, activity = size.square() + std.square(), predicted_activity(state, W)
    return root(power if activity is None else activity * power)


_NON_NEGATIVE = NonNegative()


class SparseFilter(Filter[S]):
    """A `Filter` with a `basis`, which a subclass sets. It warns when it is given a picture but no basis for it."""

    basis: Basis
    break_even: ClassVar[tuple[float, float] | None] = None
    """The share of a sparse signal whose values, or else whose support, must be predicted for the past to be of use."""

    def agreement(self, state: S, y: Tensor, A: Operator) -> Tensor | None:
        """The share of the signal that is predicted, over `break_even`, `(B,)`. A guard lets go if it stays below 1."""
        W = self.basis(A.in_shape)
        if self.break_even is None or is_image_basis(W) or corrects(self.dynamics):
            return None
        M, size = observed_rows(y, A).sum(1), predicted_size(state, W, W.adjoint(state.x).abs())
        # The support is that of the M / 4 largest coefficients, about as many as one frame can recover.
        support = size > size.sort(1, descending=True).values.gather(1, (M[:, None] // 4).clamp(max=W.in_size - 1))
        y, A = balanced(y, A)
        expected, refitted = A(state.x), A(W(support * W.adjoint(A.adjoint(y))))
        measured = energy(y)
        # The least-squares gain of the prediction, which noise does not lower; or its inverse, for a dimmer signal.
        by_value = divide((y.conj() * expected).sum(1).abs(), energy(expected).minimum(measured))
        # With r = |support| / M, one step of least squares explains r / (1 + r) by chance, and 1 / (1 + r) at best.
        r = support.sum(1) / M.clamp(min=1)
        explained = divide(inner(y, normalised(refitted)).square(), measured)
        by_support = ((1 + r) * explained - r) / (1 - r)
        # A signal that is too dense to recover from one frame needs even a poor prediction.
        sparse_share = divide(energy(size * support), energy(size)).clamp(min=_LEAST_SPARSE_SHARE)
        of_values, of_support = self.break_even
        return (by_value.clamp(max=1) / of_values).maximum(by_support.clamp(max=1) / of_support) / sparse_share

    def budget(self, shape: Sequence[int]) -> tuple[int, int] | None:
        length = getattr(getattr(self, "solver", None), "length", None)
        return None if length is None else (1, length)

    def _constrained(self, penalty: Penalty, W: Transform) -> Penalty:
        """Where the coefficients are the signal, `nonnegative` is solved for and not clipped to."""
        return _NON_NEGATIVE if self.nonnegative and type(penalty) is L1 and W.properties.identity else penalty

    def verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        fits, sound = super().verdict(x, y, A)
        if x.ndim > 2 and A.properties.linear and self.basis.is_default:
            return fits, sound & ~needs_basis(x.detach(), y.detach(), A)
        return fits, sound


def is_image_basis(W: Transform) -> bool:
    """Whether the signal is a picture that is nearly sparse in `W`, and not one that is sparse as it stands."""
    return len(W.out_shape) >= 2 and not W.properties.identity


def needs_basis(x: Tensor, y: Tensor, A: Operator) -> Tensor:
    """Whether a picture was taken to be sparse as it stands, `(B,)`: the data is smooth, and the estimate dense."""
    back = A.adjoint(y)
    white = sum(2 * (1 - 1 / side) for side in A.in_shape[-2:])  # the energy of unit white noise's gradient
    smoothness = 1 - energy(Gradient(A.in_shape, (-2, -1))(back)) / (energy(back) * white)
    observed = A.observed(y)
    rows = y.new_full((1, 1), A.out_size, dtype=torch.long) if observed is None else observed.sum(1, keepdim=True)
    power = squared(x).flatten(1).sort(1, descending=True).values
    leading = inner(power, (4 * torch.arange(A.in_size, device=x.device) < rows).to(power.dtype))
    dense = (leading < _SPARSE_ENERGY * power.sum(1)) & (rows.squeeze(1) < A.in_size)
    lacking = dense & (smoothness > _SMOOTH / math.sqrt(2 * A.in_size))
    if free_to_inspect(y) and lacking.any():
        advice = 'pass basis="dual-tree" or "wavelet", or use make_filter; basis="identity" says that it is meant'
        warnings.warn(f"the signal looks like a picture, which is not sparse without a basis; {advice}", stacklevel=2)
    return lacking
