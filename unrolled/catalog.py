"""Adds the trained filters, the trainable models and the learned parts to the core's catalog, without torch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch_sparse_kf.catalog import CHECKPOINT, LIBRARY, PACKAGES, Entry

if TYPE_CHECKING:
    from torch_sparse_kf.filters.suitability import Suitability, Task

_SMALLEST_SIDE = 16
_SNAPSHOT_FRAMES = range(4, 17)
_TRAINED_FOR: dict[str, Callable[[Task], bool]] = {
    "learned": lambda task: False,
    "learned-fast": lambda task: False,
    "learned-camera": lambda task: not task.is_complex and task.is_image,
    "learned-mri": lambda task: task.is_complex and task.samples_kspace,
    "learned-snapshot": lambda task: (
        task.is_snapshot and task.A.in_shape[0] in _SNAPSHOT_FRAMES and not (task.is_complex or task.lag)
    ),
    "rwl1-df-learned": lambda task: False,
    "learned-mri-fast": lambda task: False,
}
"""The trackers that come with the library, and the tasks for which `auto` picks each."""


def _suits(name: str, task: Task) -> Suitability:
    from torch_sparse_kf.filters.suitability import Suitability

    is_trained = min(task.A.in_shape[-2:]) >= _SMALLEST_SIDE and _TRAINED_FOR[name](task)
    return Suitability.TRAINED if is_trained else Suitability.UNSUITED


_MODULE = "unrolled.training.checkpoints"
_OPEN = f"{_MODULE}:trained_filter"
PACKAGES.append("unrolled")
LIBRARY.update(
    {name: Entry(_OPEN, {"name": name}, trained=True, suits=functools.partial(_suits, name)) for name in _TRAINED_FOR}
    | {
        CHECKPOINT: Entry(_OPEN, trained=True),
        "model:rwl1-df": Entry(f"{_MODULE}:rwl1_df", {"robust": True}),
        "model:bpdn-df": Entry(f"{_MODULE}:bpdn_df", {"robust": True}),
        "model:learned-reweighting": Entry(f"{_MODULE}:learned_reweighting", {"robust": True}),
        "model:hb-kalman": Entry("unrolled.layers.forms:hb_kalman", {"robust": True}),
        "model:homotopy-kalman": Entry("unrolled.layers.forms:homotopy_kalman"),
        "model:learned": Entry("unrolled:LearnedFilter"),
        "model:imager": Entry("unrolled:LearnedImager", {"robust": True}),
        "model:kalman": Entry(f"{_MODULE}:kalman"),
        "model:learned-gain": Entry(f"{_MODULE}:learned_gain"),
    }
)
