"""A filter's `basis` argument: a transform, or the name of one that is built to fit each signal."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_choice
from torch_sparse_kf.operators.device_cache import destination
from torch_sparse_kf.operators.transforms.base import DCT, Dictionary, Identity, Transform
from torch_sparse_kf.operators.transforms.wavelets import DualTree, Wavelet

_SHORTEST_STRETCHED = 8  # a side shorter than the filters is all border, and stretching only makes its atoms alike
BasisLike = str | Transform | None
BASES: dict[str, Callable[[tuple[int, ...], bool], Transform]] = {
    "identity": lambda shape, stretch: Identity(shape),
    "dct": lambda shape, stretch: DCT(shape),
    "wavelet": lambda shape, stretch: Wavelet(shape, stretch=stretch),
    "dual-tree": lambda shape, stretch: DualTree(shape, stretch=stretch),
}
_FOR_COMPILED: dict[tuple[str, tuple[int, ...], bool, str], Transform] = {}


class Basis(nn.Module):
    """Call it with a signal's shape to get the transform of `basis`. Unless it `stretches`, wavelets pad with zeros."""

    def __init__(self, basis: BasisLike) -> None:
        super().__init__()
        self.transform = basis if isinstance(basis, Transform) else None
        self.name = "identity" if basis is None or isinstance(basis, Transform) else basis
        if isinstance(basis, Tensor):
            raise TypeError(f"basis must be a name or a Transform; wrap a matrix in {Dictionary.__name__}")
        check_choice("basis", self.name, BASES)
        self.is_default, self.stretches = basis is None, True
        self._device = torch.device("cpu")
        self._built: dict[tuple[tuple[int, ...], bool], Transform] = {}

    def forward(self, shape: tuple[int, ...]) -> Transform:
        if self.transform is None:
            key = shape, self.stretches and min(shape[-2:]) >= _SHORTEST_STRETCHED
            if key not in self._built:
                self._built[key] = _built(self.name, *key, self._device)
            return self._built[key]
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


def _built(name: str, shape: tuple[int, ...], stretch: bool, device: torch.device) -> Transform:
    if not torch.compiler.is_compiling():
        return BASES[name](shape, stretch).to(device)
    _build_untraced(name, shape, stretch, str(device))
    return _FOR_COMPILED[name, shape, stretch, str(device)]


@torch.compiler.assume_constant_result
def _build_untraced(name: str, shape: tuple[int, ...], stretch: bool, device: str) -> bool:
    """The compiler runs this as it stands. It could not trace the design of the filters, which is done in NumPy."""
    if (name, shape, stretch, device) not in _FOR_COMPILED:
        _FOR_COMPILED[name, shape, stretch, device] = BASES[name](shape, stretch).to(device)
    return True
