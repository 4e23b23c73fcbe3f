"""The trained trackers that come with the library, and what each of them suits."""

from collections.abc import Callable
from importlib import resources
from pathlib import Path

from torch_sparse_kf import Tracker
from torch_sparse_kf.extend import LEARNED_NAMES, PathLike, Suitability, Task, check_choice
from unrolled.training.checkpoints import load_tracker

_SMALLEST_SIDE = 16
_SNAPSHOT_FRAMES = range(4, 17)
_TRAINED_FOR: dict[str, Callable[[Task], bool]] = {
    "learned-camera": lambda task: not task.is_complex and task.is_image,
    "learned-mri": lambda task: task.is_complex and task.samples_kspace,
    "learned-snapshot": lambda task: (
        task.is_snapshot and task.A.in_shape[0] in _SNAPSHOT_FRAMES and not (task.is_complex or task.lag)
    ),
}


def suits(name: str, task: Task) -> Suitability:
    is_trained = name in _TRAINED_FOR and min(task.A.in_shape[-2:]) >= _SMALLEST_SIDE and _TRAINED_FOR[name](task)
    return Suitability.TRAINED if is_trained else Suitability.UNSUITED


def pretrained(name: str = "learned", *, noise_var: float | None = None, lag: int = 0) -> Tracker:
    """A tracker that ships with the library.

    Args:
        name: "learned-camera", "learned-mri", "learned-mri-fast" or "learned-snapshot", which have error bars; or, for
            random mixtures of pixels only, "learned" and the small "learned-fast"; or "rwl1-df-learned", an unrolled
            RWL1-DF with learned motion.
        noise_var: Of the measurements, for the first four, which otherwise estimate it.
        lag: The tracker's, for the first three.

    Examples:
        >>> import torch
        >>> from torch_sparse_kf.operators import Scrambled
        >>> A = Scrambled((30, 40), rate=0.25)
        >>> pretrained("learned-fast").step(A(torch.ones(1, 30, 40)), A)[0].shape
        torch.Size([1, 30, 40])
    """
    check_choice("name", name, LEARNED_NAMES)
    return load_tracker(located(name), noise_var=noise_var, lag=lag)


def located(name: PathLike) -> Path:
    """The file of a pretrained tracker's name; any other name is a path."""
    return Path(str(resources.files("unrolled") / "weights" / f"{name}.safetensors" if name in LEARNED_NAMES else name))
