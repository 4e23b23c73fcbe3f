"""Trained trackers on disk, and the models that a recipe or a checkpoint can name."""

import inspect
import json
import pickle
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torch_sparse_kf import BPDNDF, RWL1DF, Dynamics, Filter, KalmanFilter, Tracker, catalog, migrations, spec
from torch_sparse_kf._checks import check_choice, check_count, check_positive
from torch_sparse_kf._files import PathLike, read_tensors, write_file
from torch_sparse_kf.dynamics.flow import MotionCompensation
from torch_sparse_kf.filters.kalman.gaussian import Variance
from unrolled.imaging.imager import LearnedImager
from unrolled.imaging.learned_filter import LearnedFilter
from unrolled.imaging.motion import CorrectedMotion, LearnedMotion
from unrolled.layers.dynamics import ConvDynamics, ConvGRUDynamics, CorrectedDynamics, LinearDynamics
from unrolled.layers.learned_gain import LearnedGain, SensorNoise, noise_levels
from unrolled.layers.solvers import LearnedProximal, LearnedReweighting, UnrolledFISTA, UnrolledISTA

_IMAGE_DYNAMICS: dict[str, Callable[..., Dynamics]] = {
    "identity": Dynamics,
    "motion": MotionCompensation,
    "conv": ConvDynamics,
    "conv-gru": ConvGRUDynamics,
    "learned-motion": LearnedMotion,
    "corrected-motion": CorrectedMotion,
}
HEADER_KEY = "torch-sparse-kf tracker"
AUTO_DYNAMICS = "auto-dynamics"  # the model of the recipe that chooses among families of dynamics
_PARTS = "parts"  # the model of a checkpoint that describes its filter part by part
_VERSION = 3
_WEIGHTS = Path(__file__).parents[1] / "weights"
_Plain = Mapping[str, Any]  # what JSON can hold


def _unrolled(
    kind: Callable[..., Filter],
    layers: int = 10,
    passes: int = 1,
    solver: str = "fista",
    thresholds: Any = "subband",
    basis: str = "dual-tree",
    dynamics: str = "identity",
    image_steps: bool = True,
    dynamics_options: _Plain | None = None,
) -> Filter:
    """An l1 filter that runs the same `layers` `passes` times in each frame."""
    check_choice("solver", solver, ("ista", "fista", "proximal"))
    check_choice("dynamics", dynamics, _IMAGE_DYNAMICS)
    descent = UnrolledISTA if solver == "ista" else UnrolledFISTA
    unrolled = LearnedProximal(layers) if solver == "proximal" else descent(layers, thresholds=thresholds)
    moving = _IMAGE_DYNAMICS[dynamics](**dynamics_options or {})
    parts: dict[str, Any] = {"basis": basis, "solver": unrolled, "dynamics": moving, "image_steps": image_steps}
    if kind is BPDNDF:
        return kind(passes=passes, **parts).learn("lam", "kappa")
    return kind(reweightings=passes, **parts).learn("lam", "beta", "eta")


rwl1_df, bpdn_df, learned_reweighting = (partial(_unrolled, kind) for kind in (RWL1DF, BPDNDF, LearnedReweighting))


def kalman(
    size: int,
    process_var: float,
    noise_var: Any,
    initial_var: float,
    dynamics: str = "identity",
    inputs: int | None = None,
) -> Filter:
    """`noise_var` is one level for all sensors, or a list with one for each."""
    step = KalmanFilter(process_var, initial_var=initial_var, dynamics=_vector_dynamics(dynamics, size, inputs))
    step.noise_var = noise_levels(noise_var)
    return step.learn()


def learned_gain(
    size: int,
    process_var: float,
    noise_var: Any,
    initial_var: float,
    dynamics: str = "identity",
    hidden: int = 32,
    sparse: bool = False,
    inputs: int | None = None,
) -> Filter:
    moving, scale = _vector_dynamics(dynamics, size, inputs), initial_var**0.5
    return LearnedGain(size, process_var, noise_var, scale=scale, hidden=hidden, sparse=sparse, dynamics=moving)


def _vector_dynamics(name: str, size: int, inputs: int | None) -> Dynamics:
    check_choice("dynamics", name, ("identity", "linear", "network"))
    if inputs is not None and name != "linear":
        raise ValueError("inputs, the size of the control, is for the dynamics linear")
    if name == "identity":
        return Dynamics()
    return LinearDynamics(size, inputs=inputs) if name == "linear" else CorrectedDynamics(None, size)


def register_model(name: str, build: Callable[..., Filter]) -> None:
    """Let `train` take a model of your own, and `load_tracker`, `track` and `compare` its checkpoints.

    A checkpoint holds only this name and the options, so opening one runs no code that it names. For the command to
    see the model, list the module that calls this as an entry point in `torch_sparse_kf.plugins`.

    Args:
        name: For a recipe's `model`; one that is not the library's.
        build: The filter's class, or a function that returns one. It gets the recipe's `options`, which are plain data.

    Examples:
        >>> register_model("two-layers", lambda: RWL1DF(solver=UnrolledFISTA(2)).learn())
    """
    if name in ("auto", AUTO_DYNAMICS, _PARTS):
        raise ValueError(f"the name {name!r} belongs to one of the library's own models")
    catalog.register(f"model:{name}", catalog.Entry(build))


def options_of(model: str) -> Mapping[str, inspect.Parameter]:
    entries = catalog.entries()
    check_choice("model", model, [name.removeprefix("model:") for name in entries if name.startswith("model:")])
    return spec.parameters_of(entries[f"model:{model}"].builder())


def build_tracker(model: str, options: _Plain) -> Tracker:
    required = [name for name, each in options_of(model).items() if each.default is each.empty]
    if absent := [name for name in required if name not in options]:
        raise ValueError(f"the model {model} needs the options {', '.join(absent)}; source sequences finds them")
    return Tracker(spec.build(f"model:{model}", options))


def header(
    filter: Filter, model: str, options: _Plain, operators: list[str], rates: list[float], tensors: Any = None
) -> dict[str, Any]:
    """What rebuilds a filter, and what it was trained on, in plain types."""
    settings = spec.changed_settings(filter, _fresh(model, options, tensors or {}).filter)
    trained_on = {"operators": operators, "rates": rates}
    return {"version": _VERSION, "model": model, "options": dict(options), "settings": settings} | trained_on


def restore_settings(filter: Filter, description: _Plain) -> None:
    """Make a filter run as it did when the weights were trained."""
    migrations.restore_implied_settings(filter, description)
    spec.apply_settings(filter, description.get("settings", {}))


def save_weights(weights: Mapping[str, Tensor], description: _Plain, path: PathLike) -> None:
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in weights.items()}
    write_file(path, safetensors.torch.save(tensors, {HEADER_KEY: json.dumps(description)}))


def save_tracker(tracker: Tracker, path: PathLike, *, model: str | None = None, options: _Plain | None = None) -> None:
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
        model, options = _PARTS, {"filter": spec.describe(tracker.filter, weights)}
    description = json.loads(json.dumps(header(tracker.filter, model, options or {}, [], [], weights)))
    weights |= {key: tensor.clone() for key, tensor in tracker.state_dict().items()}
    _built(description, weights, path)  # what could not be opened is never written
    save_weights(weights, description, path)


def _fresh(model: str, options: _Plain, tensors: Mapping[str, Tensor]) -> Tracker:
    with torch.random.fork_rng(devices=()):  # torch's own layers draw their first weights
        return Tracker(spec.rebuild(options["filter"], tensors)) if model == _PARTS else build_tracker(model, options)


def _built(description: _Plain, weights: Mapping[str, Tensor], path: PathLike) -> Tracker:
    tracker = _fresh(description["model"], description["options"], weights)
    own = migrations.weights({key: weights[key] for key in weights if key.startswith("filter.")}, tracker.state_dict())
    is_double = any(own[key].dtype == torch.float64 for key, _ in tracker.named_parameters() if key in own)
    try:
        tracker.load_state_dict(own, assign=is_double)
    except RuntimeError as error:
        raise ValueError(f"{path} holds weights that do not fit its model, {description['model']}") from error
    restore_settings(tracker.filter, description)
    return tracker


def load_tracker(path: PathLike, *, noise_var: float | None = None, lag: int = 0) -> Tracker:
    """The tracker in a file of `train` or `save_tracker`, on the CPU. No code in it is run.

    Its parameters are frozen, so that tracking builds no graph; `requires_grad_()` frees them for fine-tuning.

    Args:
        path: The file.
        noise_var: Of the measurements, for a `LearnedImager`, in place of its own or its estimate. Others ignore it.
        lag: The tracker's, for a model that can hold a window.

    Examples:
        >>> tracker = load_tracker("runs/rwl1-df/tracker.safetensors")  # doctest: +SKIP
    """
    description, weights = read_checkpoint(path)
    tracker = _built(description, weights, path)
    if noise_var is None:  # its constants were trained on its own estimate of the noise
        tracker.filter._keeps_noise_estimate = True  # type: ignore[assignment]
    if isinstance(tracker.filter, LearnedFilter) and description["operators"]:
        tracker.filter._trained_on = description["operators"], description["rates"]
    if isinstance(tracker.filter, KalmanFilter) and isinstance(levels := tracker.filter.noise_var, SensorNoise):
        # As its constructor would have made it, which is all that `save_tracker` can describe.
        tracker.filter.noise_var = Variance("noise_var", levels(levels.value).detach(), allow_zero=True)
    if isinstance(tracker.filter, LearnedImager):
        check_positive("noise_var", 0 if noise_var is None else noise_var, allow_zero=True)
        check_count("lag", lag, minimum=0)
        tracker.filter.window = lag + 1
        if noise_var is not None:
            tracker.filter.noise_var = noise_var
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
    return migrations.checkpoint(description), weights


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
    check_choice("name", name, catalog.trained_names())
    return load_tracker(located(name), noise_var=noise_var, lag=lag)


def located(name: PathLike) -> Path:
    """The file of a pretrained tracker's name; any other name is a path."""
    return _WEIGHTS / f"{name}.safetensors" if name in catalog.trained_names() else Path(name)


def trained_filter(name: PathLike, noise_var: float | None = None, window: int = 1) -> Filter:
    """What `make_filter` builds for a pretrained tracker's name, or for a checkpoint."""
    return load_tracker(located(name), noise_var=noise_var, lag=window - 1).filter
