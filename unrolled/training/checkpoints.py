"""Trained trackers on disk: Lightning checkpoints, and safetensors files of the weights alone."""

import json
import pickle
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torch_sparse_kf import Filter, ImageSteps, Tracker
from torch_sparse_kf.extend import L1Filter, PathLike, atomic_output, check_count, check_positive, read_tensors
from unrolled.imaging.imager import LearnedImager
from unrolled.imaging.learned_filter import LearnedFilter
from unrolled.training import architecture
from unrolled.training.models import build_tracker

HEADER_KEY = "torch-sparse-kf tracker"
_PARTS = "parts"  # the model of a checkpoint that describes its filter part by part
_VERSION = 2  # in 1, an l1 filter with a solver of its own ran without `ImageSteps`


def header(
    filter: Filter, model: str, options: Mapping[str, Any], operators: list[str], rates: list[float]
) -> dict[str, Any]:
    """What rebuilds a tracker, and what it was trained on, in plain types."""
    trained_on = {"operators": operators, "rates": rates}
    around = {"plain": filter.plain, "image_steps": asdict(filter.image_steps)} if isinstance(filter, L1Filter) else {}
    return {"version": _VERSION, "model": model, "options": dict(options)} | around | trained_on


def restore_settings(filter: Filter, description: Mapping[str, Any]) -> None:
    """Make an l1 filter run as it did when the weights were trained."""
    if not isinstance(filter, L1Filter):
        return
    if description.get("plain", True):  # the first release had no other kind
        filter.plain = True
    if "image_steps" in description:
        filter.image_steps = ImageSteps(**description["image_steps"])
    elif filter.solver is not None:
        filter.image_steps = ImageSteps(continuation=False, denoising=False, first_frame=False)


def save_weights(weights: Mapping[str, Tensor], description: Mapping[str, Any], path: PathLike) -> None:
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in weights.items()}
    with atomic_output(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {HEADER_KEY: json.dumps(description)}))


def save_tracker(
    tracker: Tracker, path: PathLike, *, model: str | None = None, options: Mapping[str, Any] | None = None
) -> None:
    """Write a tracker that you built or trained yourself, for `load_tracker` and `--checkpoint`.

    The file holds the weights, and the name and arguments of each part. Those may be the library's or `torch.nn`'s.

    Args:
        tracker: It is not changed. Its lag is not saved, since whoever opens the file chooses that.
        path: A `.safetensors` file.
        model: For a filter with any other part, the name under which `register_model` knows how to build it.
        options: That model's.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> from unrolled import UnrolledFISTA
        >>> save_tracker(Tracker(RWL1DF(solver=UnrolledFISTA(4))), path := getfixture("tmp_path") / "t.safetensors")
        >>> load_tracker(path).filter.solver
        UnrolledFISTA(layers=4)
    """
    if not isinstance(tracker, Tracker):
        raise TypeError(f"tracker must be a Tracker, such as a TrackerModule's tracker; got {type(tracker).__name__}")
    if Path(path).suffix != ".safetensors":
        raise ValueError(f"{path} must end in .safetensors")
    weights = dict[str, Tensor]()
    if model is None:
        model, options = _PARTS, {"filter": architecture.described(tracker.filter, weights)}
    description = json.loads(json.dumps(header(tracker.filter, model, options or {}, [], [])))
    weights |= {key: tensor.clone() for key, tensor in tracker.state_dict().items()}
    fresh = _built(description, weights, path)  # what could not be opened is never written
    save_weights(weights, description | {"settings": architecture.changed_settings(tracker.filter, fresh.filter)}, path)


def _built(description: Mapping[str, Any], weights: Mapping[str, Tensor], path: PathLike) -> Tracker:
    with torch.random.fork_rng(devices=()):  # torch's own layers draw their first weights
        if description["model"] == _PARTS:
            tracker = Tracker(architecture.rebuilt(description["options"]["filter"], weights))
        else:
            tracker = build_tracker(description["model"], description["options"])
    own = {key: tensor for key, tensor in weights.items() if key.startswith("filter.")}
    try:
        tracker.load_state_dict(own, assign=any(tensor.dtype == torch.float64 for tensor in own.values()))
    except RuntimeError as error:
        raise ValueError(f"{path} holds weights that do not fit its model, {description['model']}") from error
    restore_settings(tracker.filter, description)
    architecture.apply_settings(tracker.filter, description.get("settings", {}))
    return tracker


def load_tracker(path: PathLike, *, noise_var: float | None = None, lag: int = 0) -> Tracker:
    """The tracker in a file of `train` or `save_tracker`, on the CPU. No code in it is run.

    Its parameters are frozen, so that tracking builds no graph; `requires_grad_()` frees them for fine-tuning.

    Args:
        path: The file.
        noise_var: Of the measurements, for a `LearnedImager`, which otherwise estimates it. Other models ignore it.
        lag: The tracker's, for a model that can hold a window.

    Examples:
        >>> tracker = load_tracker("runs/rwl1-df/tracker.safetensors")  # doctest: +SKIP
    """
    description, weights = read_checkpoint(path)
    tracker = _built(description, weights, path)
    if isinstance(tracker.filter, LearnedFilter) and description["operators"]:
        tracker.filter._trained_on = description["operators"], description["rates"]
    if isinstance(tracker.filter, LearnedImager):
        check_positive("noise_var", noise_var or 0, allow_zero=True)
        check_count("lag", lag, minimum=0)
        tracker.filter.noise_var, tracker.filter.window = noise_var, lag + 1
    return Tracker(tracker.filter, lag=lag).requires_grad_(False).eval()


def read_checkpoint(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tracker's weights."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"checkpoint {path}: no such file")
    try:
        if Path(path).suffix == ".safetensors":
            description, weights = read_tensors(path, HEADER_KEY)
        else:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            description = checkpoint[HEADER_KEY]
            weights = {name.removeprefix("tracker."): tensor for name, tensor in checkpoint["state_dict"].items()}
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a checkpoint written by sparse-kf train, or it is damaged") from error
    if description["version"] > _VERSION:
        raise ValueError(f"{path} has checkpoint format {description['version']}; upgrade torch-sparse-kf to read it")
    return description, weights
