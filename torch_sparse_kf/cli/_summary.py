"""From runs to rows of figures with confidence intervals."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.special

from torch_sparse_kf.cli._runs import Run

FIGURES = ("rmse", "psnr", "ssim", "ms")


@dataclasses.dataclass(frozen=True)
class Result:
    """A run, or the reason why there is none."""

    filter: str
    clip: str
    rate: float
    seed: int
    run: Run | None = None
    failure: str | None = None

    def mean(self, figure: str) -> float:
        """Over frames. A black frame has no relative error and an exact one no PSNR; those are left out."""
        values = getattr(self.run, figure, np.empty(0))
        finite = values[np.isfinite(values)]
        return float(finite.mean()) if len(finite) else math.nan


@dataclasses.dataclass(frozen=True)
class Row:
    """A filter's figures at one rate, each with half the width of its 95 % interval if there was more than one run."""

    filter: str
    rate: float
    means: dict[str, float]
    margins: dict[str, float | None]
    unconverged_frames: int
    failure: str | None


def rows_of(results: Iterable[Result]) -> list[Row]:
    groups = collections.defaultdict(list)
    for result in results:
        groups[result.rate, result.filter].append(result)
    return [_row(group) for _, group in sorted(groups.items(), key=lambda item: item[0][0])]


def mean_curve(results: Sequence[Result]) -> np.ndarray:
    """The mean rMSE of each frame that all the runs have."""
    curves = [result.run.rmse for result in results if result.run is not None]
    length = min(map(len, curves))
    return np.mean([curve[:length] for curve in curves], 0)


def _row(results: list[Result]) -> Row:
    first, clips = results[0], list(dict.fromkeys(result.clip for result in results))
    if failed := next((result for result in results if result.run is None), None):
        # A mean over the other clips could not be compared with the rows around it.
        where = f"on {failed.clip}: " if len(clips) > 1 else ""
        nothing = dict.fromkeys(FIGURES, math.nan)
        return Row(first.filter, first.rate, nothing, dict.fromkeys(FIGURES), 0, f"{where}{failed.failure}")
    # Seeds of one clip are not independent samples of footage, so with several clips each counts once.
    units = [[each for each in results if each.clip == clip] for clip in clips] if clips[1:] else [[r] for r in results]
    samples = {name: [np.mean([each.mean(name) for each in unit]) for unit in units] for name in FIGURES}
    means = {name: float(np.mean(values)) for name, values in samples.items()}
    margins = {name: _margin(values) for name, values in samples.items()}
    unconverged = sum(int((~result.run.converged).sum()) for result in results if result.run is not None)
    return Row(first.filter, first.rate, means, margins, unconverged, None)


def _margin(values: Sequence[np.floating]) -> float | None:
    """By Student's t."""
    count = len(values)
    if count < 2:
        return None
    return float(scipy.special.stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(count))
