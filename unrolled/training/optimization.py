"""The default optimizers and their schedule, and the Trainer's options that a recurrent model must carry out itself."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_sparse_kf import Constant
from unrolled.layers.conv import Conv
from unrolled.layers.instruments import LearnedInstrument
from unrolled.layers.solvers import UnrolledISTA

_WARM_UP_UPDATES = 30
_DECAY_SHARE = 0.7
_SCORES = ("val_db", "val_loss", "train_db", "train_loss")


def default_optimizers(model: nn.Module, lr: float, *, muon: bool, constants_apart: bool) -> list[Optimizer]:
    """Adam, whose second group is any constants that are kept apart; and perhaps Muon for the convolutions."""
    parts, trained = list(model.modules()), [each for each in model.parameters() if each.requires_grad]
    matrices = {part.weight for part in parts if muon and isinstance(part, Conv) and part.weight.requires_grad}
    owners = [
        part for part in parts if constants_apart and isinstance(part, Constant | UnrolledISTA | LearnedInstrument)
    ]
    constants = {parameter for part in owners for parameter in part.parameters(recurse=False)}
    groups = [[each for each in trained if each not in matrices and each not in constants]]
    groups += [[each for each in trained if each in constants]] if constants_apart else []
    adam = torch.optim.Adam([{"params": group} for group in groups], lr, foreach=True)
    if not matrices:
        return [adam]
    ordered = [each for each in trained if each in matrices]
    return [adam, torch.optim.Muon(ordered, lr, weight_decay=0.02, momentum=0.9, adjust_lr_fn="match_rms_adamw")]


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


def is_searching(trainer: Trainer) -> bool:
    """Whether Lightning's search for a learning rate has put in a scheduler of its own."""
    return any("tuner" in type(each.scheduler).__module__ for each in trainer.lr_scheduler_configs)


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


class OwnClippingAndAccumulation(Callback):
    """Lightning refuses both options for a module that updates within a batch. This hides them from that one check."""

    def __init__(self, trainer: Trainer) -> None:
        self._given = trainer.gradient_clip_val, trainer.accumulate_grad_batches
        trainer.gradient_clip_val, trainer.accumulate_grad_batches = None, 1

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        trainer.gradient_clip_val, trainer.accumulate_grad_batches = self._given
