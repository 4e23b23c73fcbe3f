"""What went wrong while a file was tracked, summed up in plain words."""

import dataclasses
import statistics
import warnings
from collections.abc import Iterator, Sequence

from torch import Tensor

from torch_sparse_kf._checks import counted, sums_finitely
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.filters.l1.base import L1Filter
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import present_in

_LISTED = 10
_ENERGY = 0.99
_JUDGED = 20  # frames
# Entries that hold that energy, for each measurement. Recovered signals have under 0.25, and images start above 0.45.
_TOO_MANY_AT_FIRST, _TOO_MANY = 0.45, 0.25


@dataclasses.dataclass
class Diagnostics:
    frames: int = 0
    dropped: int = 0
    unconverged: list[int] = dataclasses.field(default_factory=list)
    misfits: list[int] = dataclasses.field(default_factory=list)
    outliers: list[str] = dataclasses.field(default_factory=list)
    outlier_count: int = 0
    rescaled: list[int] = dataclasses.field(default_factory=list)
    restarted: list[int] = dataclasses.field(default_factory=list)
    _fills: list[float] = dataclasses.field(default_factory=list)
    _rows: int = 0

    def add_step(self, filter: Filter, y: Tensor, A: Operator) -> None:
        self.dropped += not sums_finitely(y) and bool(y.isnan().all())
        if self._is_judging(filter):
            self._rows = int(present_in(y.flatten(1), A).sum(1).max()) or self._rows

    def add_estimate(self, t: int, filter: Filter, x: Tensor, fits: Tensor, converged: Tensor) -> None:
        self.frames += 1
        if not fits.all():
            self.misfits.append(t)
        elif not converged.all():
            self.unconverged.append(t)
        if self._is_judging(filter) and self._needs_sparse_entries(filter, x):
            energy = x.flatten(1).abs().double().square().sort(descending=True).values.cumsum(1)
            self._fills.append(int((energy < _ENERGY * energy[:, -1:]).sum(1).max()) / self._rows)

    def add_surprises(self, t: int, outliers: Tensor, prediction_gain: Tensor) -> None:
        readings = outliers.any(0).nonzero()[:, 0].tolist()
        self.outlier_count += len(readings)
        self.outliers = [*self.outliers, *(f"reading {index} of frame {t}" for index in readings)][: _LISTED + 1]
        if (prediction_gain != 1).any():
            (self.rescaled if prediction_gain.all() else self.restarted).append(t)

    def surprises(self) -> Iterator[str]:
        if count := self.outlier_count:
            yield f"Set aside {counted(count, 'outlier')}: {listed(self.outliers)}; --no-robust keeps them."
        if self.rescaled:
            yield f"Followed a sudden change of level at frames {listed(self.rescaled)}."
        if self.restarted:
            yield f"Let go of a prediction that the data refuted at frames {listed(self.restarted)}."

    def warn(self) -> None:
        if self.misfits:
            warnings.warn(
                f"{len(self.misfits)} of {self.frames} frames do not fit their measurements, so do not trust them:"
                f" {listed(self.misfits)}. Likely causes are a wrong shape, pixel order, sign or offset, a noise"
                " variance that is far too low, or a filter that does not suit this instrument",
                stacklevel=2,
            )
        if missed := self.unconverged:
            warnings.warn(f"{len(missed)} of {self.frames} frames did not converge: {listed(missed)}", stacklevel=2)
        if self._fills and self._fills[0] > _TOO_MANY_AT_FIRST and statistics.fmean(self._fills) > _TOO_MANY:
            warnings.warn(
                "the signal was taken to be sparse as it is, but its estimate is not, and is probably wrong. For an"
                " image pass --shape HEIGHTxWIDTH and leave the basis alone; for a smooth signal, --set basis=wavelet"
                " or --set basis=dct",
                stacklevel=2,
            )

    def _is_judging(self, filter: Filter) -> bool:
        return isinstance(filter, L1Filter) and len(self._fills) < _JUDGED

    def _needs_sparse_entries(self, filter: Filter, x: Tensor) -> bool:
        """Whether the filter seeks a signal with few entries, from fewer measurements than unknowns."""
        is_compressed = 0 < self._rows < x[0].numel()
        return is_compressed and filter.basis(tuple(x.shape[1:])).properties.identity  # type: ignore[operator]


def listed(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:_LISTED])) + ", ..." * (len(items) > _LISTED)
