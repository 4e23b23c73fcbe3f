"""Running a recipe."""

import contextlib
import copy
import dataclasses
import json
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
import yaml
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO

from torch_sparse_kf import Tracker, choose_filter, migrations
from torch_sparse_kf._checks import check_count, check_positive
from torch_sparse_kf._files import atomic_output, write_file
from torch_sparse_kf._launch import launched
from torch_sparse_kf.data import Acquisition, MovingMNISTClips, load_measurements
from torch_sparse_kf.data.arrays.matrices import truth_in
from torch_sparse_kf.data.simulators.simulation import SCENES
from torch_sparse_kf.evaluation.scenario import is_measured, is_triple
from unrolled.imaging.imager import LearnedImager
from unrolled.layers.conv import fitting_weights
from unrolled.training import checkpoints
from unrolled.training.batches import Recording, first_guesses, measurement_files
from unrolled.training.checkpoints import AUTO_DYNAMICS, build_tracker, located, options_of
from unrolled.training.data_module import MeasurementDataModule, SequenceDataModule, VideoDataModule
from unrolled.training.devices import placement, quiet_lightning
from unrolled.training.module import AdoptsWeights, TrackerModule
from unrolled.training.recipe import Recipe

_DEFAULT_HOLDOUT = 0.1
_DYNAMICS_MINUTES = 5.0
_DYNAMICS_FIELDS = ("model", "data", "val", "reading", "minutes", "seed", "output")


class _Keeper(Callback):
    """Writes `tracker.safetensors` whenever validation improves, and describes the model in every checkpoint."""

    def __init__(self, folder: Path, description: dict[str, Any]) -> None:
        self.folder, self.description, self.best = folder, description, math.inf

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn == "fit":
            self.offer(float(trainer.callback_metrics["val_db"]), module, write=trainer.is_global_zero)

    def offer(self, score: float, module: Any, *, write: bool) -> None:
        if score < self.best:  # an unstable tracker scores infinity
            self.best, path = score, self.folder / "tracker.safetensors"
            if write:
                checkpoints.save_weights(module.tracker.state_dict(), self.description, path)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.best == math.inf:
            advice = "so none was written; lower lr, or raise frames and truncate"
            raise FloatingPointError(f"no epoch gave a tracker that stays stable on a long validation run, {advice}")

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.HEADER_KEY] = self.description


class _AtomicCheckpoints(TorchCheckpointIO):
    """A kill in the middle of a write must leave the checkpoint before it whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_output(path) as temporary:
            torch.save(checkpoint, temporary)


def train(recipe: Recipe, *, progress: bool = True, say: Callable[[str], object] = print) -> Tracker:
    """Run a recipe, and return the tracker that did best on the validation data.

    The recipe's `output` folder receives `tracker.safetensors` (that tracker), `last.ckpt` (to resume from),
    `recipe.yaml` and TensorBoard logs. The recipe `dynamics` writes only the tracker and `recipe.yaml`.

    Args:
        recipe: The model, the data and the schedule.
        progress: Show a progress bar.
        say: Gets the sentences in which the recipe `dynamics` tells what it chose, and what that gains.

    Examples:
        >>> tracker = train(Recipe(data="clips", minutes=5))  # doctest: +SKIP
    """
    if recipe.model == AUTO_DYNAMICS:
        return _learn_dynamics(recipe, say)
    folder, recipe = Path(recipe.output), _with_source(recipe)
    last, kept = folder / "last.ckpt", folder / "tracker.safetensors"
    earlier = _earlier_run(recipe)
    if stored := earlier and checkpoints.read_checkpoint(earlier)[0]:
        as_written = {"version": stored["version"], "model": recipe.model, "options": recipe.options}
        recipe = dataclasses.replace(recipe, options=migrations.checkpoint(as_written)["options"])
    adapting = recipe.model == "auto"
    recipe = _from_pretrained(recipe) if adapting else recipe
    options_of(recipe.model)  # a mistyped name fails before the data is read
    data = _data(recipe)
    data.setup("fit")  # a bad clip is reported before anything is written
    if isinstance(data, SequenceDataModule):
        recipe = _with_defaults_from(data, recipe, stored)
    if stored and (stored["model"], stored["options"]) != (recipe.model, recipe.options):
        raise ValueError(f"{earlier} holds model {stored['model']} with options {stored['options']}; give those")
    module, simulated = _module(recipe), isinstance(data, VideoDataModule)
    if earlier == kept:
        _initialise(module.tracker, kept, recipe)
    if stored:
        checkpoints.restore_settings(module.tracker.filter, stored)
    trained_on = recipe.operators * simulated, np.atleast_1d(data.recipe.rate).tolist() * simulated
    description = checkpoints.header(module.tracker.filter, recipe.model, recipe.options, *trained_on)
    with _locked(recipe), quiet_lightning():
        keeper = _Keeper(folder, description)
        trainer = _trainer(recipe, keeper, progress)
        if trainer.is_global_zero:
            _write(vars(recipe), folder)
        if adapting or kept.exists():  # what is kept must beat these weights, on this run's data
            rival = copy.deepcopy(module)
            rival.tracker = checkpoints.load_tracker(kept) if kept.exists() else rival.tracker
            keeper.offer(trainer.validate(rival, data, verbose=False)[0]["val_db"], rival, write=not kept.exists())
        with _interruptible(trainer):
            trainer.fit(module, data, ckpt_path=last if last.exists() else None, weights_only=True)
    return checkpoints.load_tracker(kept)


def _learn_dynamics(recipe: Recipe, say: Callable[[str], object]) -> Tracker:
    from unrolled.learning.choice import learn_from_files

    fields = {name: getattr(recipe, name) for name in _DYNAMICS_FIELDS}
    given, usual = vars(recipe), vars(Recipe(**fields))
    if unused := [name for name in given if given[name] not in (usual[name], "cpu")]:  # it runs on the CPU
        raise ValueError(f"the recipe dynamics takes no {', '.join(unused)}; it takes {', '.join(fields)}")
    minutes = _DYNAMICS_MINUTES if recipe.minutes is None else recipe.minutes
    with _locked(recipe) as folder:
        tracker = learn_from_files(
            recipe.data, recipe.val, reading=recipe.reading, minutes=minutes, seed=recipe.seed, say=say
        )
        checkpoints.save_tracker(tracker, folder / "tracker.safetensors")
        _write(fields, folder)
    return tracker


def _write(fields: dict[str, Any], folder: Path) -> None:
    """Data that was given in memory is only named."""
    plain = json.dumps(fields, default=lambda each: str(each) if isinstance(each, Path) else f"<{type(each).__name__}>")
    write_file(folder / "recipe.yaml", yaml.safe_dump(json.loads(plain), sort_keys=False))


def _earlier_run(recipe: Recipe) -> Path | None:
    """The checkpoint to go on from. Only a run that resumes may write to a folder that holds one."""
    found = [path for name in ("last.ckpt", "tracker.safetensors") if (path := Path(recipe.output, name)).exists()]
    if found and not recipe.resume:
        advice = "choose another output" + ", or resume it" * (recipe.model != AUTO_DYNAMICS)
        raise FileExistsError(f"{recipe.output} holds an earlier run; {advice}")
    return found[0] if found else None


def _from_pretrained(recipe: Recipe) -> Recipe:
    """The recipe that goes on from `init`, or from the pretrained tracker that `auto` picks for the recordings."""
    changes: dict[str, Any] = {}
    if recipe.source == "measurements":
        files = [load_measurements(path, **recipe.reading) for path in measurement_files(recipe.data)]
        (y, A), shortest = files[0].first(), min(file.counted() for file in files)
        changes = {"init": recipe.init or choose_filter(A, complex_data=y.is_complex())}
        if not located(changes["init"]).exists() and recipe.init is None:
            raise ValueError(f"no pretrained tracker fits {recipe.data}, for which auto picks {changes['init']}")
        if recipe.val is None and shortest < 3 * recipe.frames:  # too short to split: other samples are held out
            changes |= {"val": recipe.data, "frames": min(recipe.frames, shortest)}
    elif recipe.init is None:
        raise ValueError("the model auto needs init, or measurement files to choose by")
    description, _ = checkpoints.read_checkpoint(located(str(changes.get("init", recipe.init))))
    return dataclasses.replace(recipe, model=description["model"], options=description["options"], **changes)


def _with_defaults_from(data: SequenceDataModule, recipe: Recipe, stored: Any) -> Recipe:
    """The recipe with what the sequences decide: the loss, and any basis, size and variances that no run has stored."""
    recordings = data.recordings or Recording.each_in(next(iter(data.train_dataloader())))
    guesses, has_truth = first_guesses(recordings), "x" in recordings[0].item
    if recipe.init is not None:  # its weights are for its own basis
        guesses.pop("basis", None)
    known = stored["options"] if stored else guesses
    options = {name: known[name] for name in guesses if name in known and name in options_of(recipe.model)}
    loss = recipe.loss or ("error" if has_truth or recipe.holdout else "likelihood")
    return dataclasses.replace(recipe, options=options | recipe.options, loss=loss)


def _initialise(tracker: Tracker, path: Path, recipe: Recipe) -> None:
    description, _ = checkpoints.read_checkpoint(path)
    step, trained = tracker.filter, checkpoints.load_tracker(path)
    is_pruning = False
    if isinstance(step, LearnedImager) and isinstance(theirs := trained.filter, LearnedImager):
        is_pruning = step.layout == theirs.layout and len(step.stages) < len(theirs.stages)
    if isinstance(step, AdoptsWeights) and (description["model"] != recipe.model or is_pruning):
        return step.adopt(trained.filter)
    if description["model"] == recipe.model:
        checkpoints.restore_settings(step, description)
    if not (fitting := fitting_weights(tracker, trained)):
        raise ValueError(f"{path} holds model {description['model']}, none of whose weights fit {recipe.model}")
    tracker.load_state_dict(fitting, strict=False)
    if unused := sorted({key.split(".")[1] for key in trained.state_dict().keys() - fitting.keys()}):
        warnings.warn(f"the weights of {', '.join(unused)} in {path} do not all fit, and start afresh", stacklevel=2)


def _module(recipe: Recipe) -> TrackerModule:
    tracker = build_tracker(recipe.model, recipe.options)
    tracker.recompute = recipe.recompute
    if recipe.init is not None:
        _initialise(tracker, located(recipe.init), recipe)
    default_holdout = _DEFAULT_HOLDOUT if recipe.source == "measurements" and recipe.loss in (None, "error") else 0.0
    holdout = default_holdout if recipe.holdout is None else recipe.holdout
    shared = {name: getattr(recipe, name) for name in ("lr", "constants_lr", "truncate", "horizon", "optimizer")}
    return TrackerModule(tracker, holdout=holdout, loss=recipe.loss or "error", **shared)


def _with_source(recipe: Recipe) -> Recipe:
    """Anything but a folder or a list says itself what it is, as it does to `compare`."""
    data: Any = recipe.data
    if recipe.source != "clips" or (isinstance(data, list | tuple) and not is_triple(data)):
        return recipe
    is_file = isinstance(data, str | Path) and data not in SCENES
    names_operators = recipe.operators != Recipe(data=[]).operators
    if is_file and (names_operators or not is_measured(Path(data))):  # a scan can serve as a clip
        return recipe
    if names_operators:
        raise ValueError("operators measure clips in files or in a list; give other data as Scenario.of(data, sensing)")
    has_truth = truth_in(data, **recipe.reading) is not None if is_file else not isinstance(data, Acquisition)
    # A tensor is a signal to measure, which a data module would take for readings unless a function gives it.
    signals: Any = {key: partial(copy.copy, x) for key in ("data", "val") if torch.is_tensor(x := vars(recipe)[key])}
    return dataclasses.replace(recipe, source="sequences" if has_truth else "measurements", **signals)


def _data(recipe: Recipe) -> Any:
    kinds = {"measurements": MeasurementDataModule, "sequences": SequenceDataModule}
    kind: Any = kinds.get(recipe.source, VideoDataModule)
    options = {name: getattr(recipe, name) for name in kind.fields if getattr(recipe, name) is not None}
    if recipe.source == "moving-mnist":
        return kind(*(MovingMNISTClips(str(recipe.data), split) for split in ("train", "val")), **options)
    return kind(recipe.data, recipe.val, **options)


def _trainer(recipe: Recipe, keeper: _Keeper, progress: bool) -> Trainer:
    check_count("epochs", recipe.epochs)
    check_positive("minutes", recipe.minutes, optional=True)
    latest = ModelCheckpoint(keeper.folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)
    return Trainer(
        **placement(recipe.accelerator, recipe.devices, _AtomicCheckpoints()),
        precision=recipe.precision,
        max_epochs=recipe.epochs,
        max_time=None if recipe.minutes is None else timedelta(minutes=recipe.minutes),
        callbacks=[keeper, latest],
        logger=TensorBoardLogger(keeper.folder, name="logs", version="", default_hp_metric=False),
        default_root_dir=keeper.folder,
        reload_dataloaders_every_n_epochs=1,
        num_sanity_val_steps=0,
        log_every_n_steps=5,
        inference_mode=False,
        enable_progress_bar=progress,
        enable_model_summary=False,
    )


@contextlib.contextmanager
def _locked(recipe: Recipe) -> Iterator[Path]:
    """The lock ends with its process, so a killed run leaves none. Of several ranks, the first holds it."""
    folder = Path(recipe.output)
    with contextlib.ExitStack() as stack:
        if (launch := launched()) is None or launch.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
            except filelock.Timeout:
                raise FileExistsError(f"another run is writing to {folder}; stop it, or take another output") from None
            except NotImplementedError:  # this file system has no locks
                pass
            _earlier_run(recipe)  # one may have ended while the data was read
        yield folder


@contextlib.contextmanager
def _interruptible(trainer: Trainer) -> Iterator[None]:
    """On Ctrl-C or SIGTERM Lightning exits silently, and ignores Ctrl-C from then on. This undoes both."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit:
        if trainer.interrupted or trainer.received_sigterm:
            raise KeyboardInterrupt from None
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
