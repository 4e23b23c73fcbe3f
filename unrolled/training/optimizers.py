"""The default optimizers, the rate at which each part of a tracker learns, and the schedule."""

from functools import partial
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_sparse_kf import Constant, migrations
from torch_sparse_kf.filters.kalman.gaussian import Variance
from torch_sparse_kf.operators import Operator
from unrolled.layers.conv import Conv
from unrolled.layers.instruments import LearnedInstrument
from unrolled.layers.solvers import UnrolledISTA

_NETWORK_LR, _CONSTANTS_LR = 2e-3, 2e-2
_ADAM = partial(torch.optim.Adam, foreach=True)
_MUON = partial(torch.optim.Muon, weight_decay=0.02, momentum=0.9, adjust_lr_fn="match_rms_adamw")
_WARM_UP_UPDATES = 30
_DECAY_SHARE = 0.7
_SCORES = ("val_db", "val_loss", "train_db", "train_loss")


def trained_parts(model: nn.Module) -> dict[Tensor, nn.Module]:
    """Each parameter that requires gradients, with the part that holds it."""
    return {each: part for part in model.modules() for each in part.parameters(recurse=False) if each.requires_grad}


def default_optimizers(model: nn.Module, *, muon: bool) -> list[Optimizer]:
    """Adam, and perhaps Muon for the convolutions. Each group holds its `own_lr`, and whether it is of `constants`."""
    parts = trained_parts(model)
    has_network = any(_own_lr(part) is None and each.ndim > 1 for each, part in parts.items())
    for_adam: dict[tuple[float, bool], list[Tensor]] = {}
    for_muon: dict[tuple[float, bool], list[Tensor]] = {}
    for each, part in parts.items():
        lr = _own_lr(part) or (_NETWORK_LR if has_network else _CONSTANTS_LR)
        groups = for_muon if muon and isinstance(part, Conv) and each is part.weight else for_adam
        groups.setdefault((lr, isinstance(part, Constant | UnrolledISTA | LearnedInstrument)), []).append(each)
    optimizers: list[Optimizer] = []
    for kind, groups in ((_ADAM, for_adam), (_MUON, for_muon)):
        if listed := [{"params": each, "own_lr": lr, "constants": flag} for (lr, flag), each in groups.items()]:
            optimizers.append(kind(listed))
            optimizers[-1].register_load_state_dict_pre_hook(partial(migrations.optimizer_state, parts))
    return optimizers


def _own_lr(part: nn.Module) -> float | None:
    """The `learning_rate` that a part states, or else that of its kind. A network has none."""
    if hasattr(part, "learning_rate"):
        return part.learning_rate  # type: ignore[return-value]
    if isinstance(part, Variance | LearnedInstrument):  # these start far from where they must go
        return 5 * _CONSTANTS_LR
    return _CONSTANTS_LR if isinstance(part, Constant | Operator) else None


def rate_factor(updates: float, progress: float) -> float:
    """A short warm-up, a plateau, and a straight fall to zero at the end of the run."""
    return min((updates + 1) / _WARM_UP_UPDATES, 1.0, max(1 - progress, 0.0) / _DECAY_SHARE)


def progress_of(trainer: Trainer, batch_index: int) -> float:
    """The share of the run that is done, by whichever limit comes first."""
    shares = [0.0]
    if trainer.max_epochs and trainer.max_epochs > 0:
        shares.append((trainer.current_epoch + batch_index / trainer.num_training_batches) / trainer.max_epochs)
    for timer in (each for each in trainer.callbacks if isinstance(each, Timer)):  # type: ignore[attr-defined]
        if (remaining := timer.time_remaining()) is not None:
            shares.append(timer.time_elapsed() / (timer.time_elapsed() + remaining))
    return trainer.strategy.broadcast(max(shares))  # clocks differ between processes


def step_schedulers(trainer: Trainer, interval: str, count: int) -> None:
    """Those of a user that are due after `count` steps or epochs. One that waits for a plateau watches the loss."""
    for config in trainer.lr_scheduler_configs:
        if config.interval != interval or count % config.frequency:
            continue
        scheduler: Any = config.scheduler
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()
        elif scores := [trainer.callback_metrics[name] for name in _SCORES if name in trainer.callback_metrics]:
            scheduler.step(trainer.strategy.broadcast(float(scores[0])))
