"""The LightningModule that trains any tracker."""

import contextlib
import math
from typing import Any, Literal, NamedTuple

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import LearningRateFinder, Timer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torch_sparse_kf import State, Tracker
from torch_sparse_kf.extend import as_operator, check_choice, check_count, check_positive, divide, held_out
from torch_sparse_kf.operators import Operator
from unrolled.layers.conv import Conv
from unrolled.training import losses
from unrolled.training.batches import Batch
from unrolled.training.protocols import HasSideLoss, TakesNoiseVar

_WARM_UP_UPDATES = 30
_DECAY_SHARE = 0.7
_UNTOLD = 3  # one sample in so many must find its noise level itself


class _Stretch(NamedTuple):
    """Some tracked frames: the loss, what the filter adds to it for its other outputs, and the last state."""

    loss: Tensor
    side_loss: Tensor | float
    state: State


class TrackerModule(LightningModule):
    """Trains a tracker on batches `{"y": (B, T, M), "A": operator or tensor, "x": (B, T, *shape)}`.

    A batch may also hold `control` `(B, T, *shape)` and the true `noise_var` `(B,)`, with `untold` `(B,)` for the
    samples whose filter must not be told it. NaN marks what is unknown, in `y` and in `x`, so sequences of unequal
    length are padded with it.

    The loss is the mean over frames of `log |x - x_hat|^2`. With `holdout` training is self-supervised: the tracker is
    denied that share of the measurements, and the loss is `log |y - A x_hat|^2`, in which those stand for all that it
    was not shown. The weights are updated after every `truncate` frames, and the state goes on without its history.
    The learning rate warms up, and falls to zero at the Trainer's `max_epochs` or `max_time`. `val_db` is the
    validation loss in decibels. A filter may take part through `HasSideLoss` and `TakesNoiseVar`.

    Args:
        tracker: Its parameters that require gradients are trained.
        lr: The peak learning rate.
        truncate: Frames to backpropagate through; `None` for the whole window.
        holdout: The share of measurements to predict; 0 to train on the truth.
        loss: "error", as above; or "likelihood", which needs no truth and maximises the filter's `log_likelihood`.
        optimizer: "adam", or "muon" to update convolution weights by Muon and the rest by Adam.
        sensing: An operator to learn too. Batches then need only `x`, which it measures.
        noise_var: The noise added to those measurements.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> from unrolled import UnrolledFISTA
        >>> module = TrackerModule(Tracker(RWL1DF(solver=UnrolledFISTA(10)).learn()), lr=0.02)
    """

    def __init__(
        self,
        tracker: Tracker,
        *,
        lr: float = 2e-3,
        truncate: int | None = 1,
        holdout: float = 0.0,
        loss: Literal["error", "likelihood"] = "error",
        optimizer: Literal["adam", "muon"] = "adam",
        sensing: Operator | None = None,
        noise_var: float = 0.0,
    ) -> None:
        super().__init__()
        check_positive("lr", lr)
        check_positive("noise_var", noise_var, allow_zero=True)
        check_choice("optimizer", optimizer, ("adam", "muon"))
        check_choice("loss", loss, ("error", "likelihood"))
        if truncate is not None:
            check_count("truncate", truncate)
        if not 0 <= holdout < 1:
            raise ValueError(f"holdout must lie in [0, 1), got {holdout}")
        self.tracker, self.sensing, self.noise_var = tracker, sensing, noise_var
        self.lr, self.truncate, self.holdout, self.optimizer = lr, truncate, holdout, optimizer
        self.loss, self.automatic_optimization = loss, False
        self._unlisted: list[torch.optim.Optimizer] = []

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not trained:
            raise ValueError("the tracker has nothing to train; call learn() on its filter, or give it learned parts")
        matrices = [part.weight for part in self.modules() if isinstance(part, Conv) and part.weight.requires_grad]
        if self.optimizer == "adam" or not matrices:
            return [torch.optim.Adam(trained, self.lr, foreach=True)]
        others = [parameter for parameter in trained if all(parameter is not matrix for matrix in matrices)]
        muon = torch.optim.Muon(matrices, self.lr, weight_decay=0.02, momentum=0.9, adjust_lr_fn="match_rms_adamw")
        adam = torch.optim.Adam(others, self.lr, foreach=True)
        # Lightning's search for a learning rate takes only one optimizer.
        self._unlisted = [muon] if self._callbacks(LearningRateFinder) else []
        return [adam] if self._unlisted else [adam, muon]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        samples, frames = _sizes(batch)
        span, state, seen, progress = self.truncate or frames, None, [], self._progress(index)
        searching = self.lr_schedulers() is not None  # Lightning's search counts on one update a batch
        for first in range(0, frames, span):
            seed = self.global_step * self.trainer.world_size + self.global_rank
            with self._noise_told(batch, index):
                loss, side_loss, state = self._track(batch, range(first, min(first + span, frames)), state, seed)
                with torch.autocast(self.device.type, enabled=False):
                    if loss.requires_grad:  # not if every frame was dropped
                        self.manual_backward(loss + side_loss)
                    if not searching or first + span >= frames:
                        self._update(loss, progress)
            torch.clear_autocast_cache()  # it holds low-precision copies of the old weights
            state = state.detach()
            seen.append(loss.detach())
        mean = torch.stack(seen).mean()
        self.log("train_db", _decibels(mean), prog_bar=True, batch_size=samples)
        return mean.exp()  # that search needs a positive loss

    def validation_step(self, batch: Batch, index: int) -> None:
        samples, frames = _sizes(batch)
        with self._noise_told(batch, index):
            loss, _, state = self._track(batch, range(frames), None, index)
        self.log("val_db", _decibels(loss), prog_bar=True, batch_size=samples, sync_dist=True)
        if index == 0 and state.x.ndim >= 3:
            self._log_pictures(state.x, batch["x"][:, -1] if "x" in batch else None)

    def _track(self, batch: Batch, frames: range, state: State | None, seed: int) -> _Stretch:
        if "x" not in batch and (self.sensing is not None or (self.loss == "error" and not self.holdout)):
            raise ValueError("the batches hold no ground truth x; set holdout, or the loss likelihood")
        random = torch.Generator(self.device).manual_seed(seed)
        operator = as_operator(batch["A"]) if self.sensing is None else self.sensing
        scores, step = [], self.tracker.filter
        side_loss: Tensor | float = 0.0
        for t in frames:
            A, control = operator.at(t).flattened(), batch["control"][:, t] if "control" in batch else None
            y = batch["y"][:, t].flatten(1) if self.sensing is None else self._measure(A, batch["x"][:, t], random)
            held = held_out(y, A, self.holdout, random) if self.holdout else None
            shown = y if held is None else y.masked_fill(held, torch.nan)
            estimate, state = self.tracker.step(shown, A, state, control=control)
            if self.loss == "likelihood":
                scores.append(losses.by_likelihood(state, shown, A))
            elif held is not None:
                scores.append(losses.against_held_out(estimate, y, A, held))
            else:
                truth = batch["x"][:, t].reshape(estimate.shape)
                scores.append(losses.against_truth(estimate, truth))
                if isinstance(step, HasSideLoss):
                    truths = batch["x"][:, : t + 1].reshape(len(y), t + 1, *A.in_shape)
                    side_loss = side_loss + step.side_loss(state, truths, batch.get("noise_var")).mean() / len(frames)
        assert state is not None
        return _Stretch(losses.mean_of(scores), side_loss, state)

    def _noise_told(self, batch: Batch, index: int) -> contextlib.AbstractContextManager[None]:
        if "noise_var" not in batch or not isinstance(step := self.tracker.filter, TakesNoiseVar):
            return contextlib.nullcontext()
        known = batch["noise_var"]
        untold = (torch.arange(len(known), device=known.device) + index) % _UNTOLD == 0
        untold = untold | batch.get("untold", False)
        return step.with_noise_var(known.masked_fill(untold, torch.nan) if "x" in batch else known)

    def _measure(self, A: Operator, x: Tensor, random: torch.Generator) -> Tensor:
        y = A(x.reshape(len(x), *A.in_shape))
        # The noise follows the rows' size, or the matrix would simply grow out of it.
        deviation = (self.noise_var * A.row_energy(y).mean(1, keepdim=True)).sqrt() if self.noise_var else 0.0
        return y + deviation * torch.randn(y.shape, generator=random, dtype=y.dtype, device=y.device)

    def _update(self, loss: Tensor, progress: float) -> None:
        optimizers: Any = self.optimizers()
        optimizers = optimizers if isinstance(optimizers, list) else [optimizers]
        # With 16-mixed the gradients are still scaled here, and the scaler skips a step that overflowed.
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        limit = 1.0 if scaler is None else scaler.get_scale()
        # Gradients are shared between processes by now, so all of them stop together.
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), limit, foreach=True)
        search: Any = self.lr_schedulers()
        if search is None and not (loss if scaler is not None else norm + loss).isfinite():
            raise FloatingPointError(
                f"the loss or its gradient is not finite in epoch {self.current_epoch}; "
                "the last checkpoint is kept: check the data, or lower lr"
            )
        warm_up = (self.global_step / len(optimizers) + 1) / _WARM_UP_UPDATES
        lr = self.lr * min(warm_up, 1.0, max(1 - progress, 0.0) / _DECAY_SHARE)
        for optimizer in optimizers + (self._unlisted if self._unlisted and norm.isfinite() else []):
            optimizer.param_groups[0]["lr"] = lr if search is None else search.get_last_lr()[0]
            optimizer.step()
        self.zero_grad()
        if search is not None:
            search.step()

    def _callbacks(self, kind: type) -> list[Any]:
        return [each for each in getattr(self._trainer, "callbacks", ()) if isinstance(each, kind)]

    def _progress(self, index: int) -> float:
        """The share of the run that is done, by whichever limit comes first."""
        trainer, shares = self.trainer, [0.0]
        if trainer.max_epochs and trainer.max_epochs > 0:
            shares.append((self.current_epoch + index / trainer.num_training_batches) / trainer.max_epochs)
        for timer in self._callbacks(Timer):
            if (remaining := timer.time_remaining()) is not None:
                shares.append(timer.time_elapsed() / (timer.time_elapsed() + remaining))
        return trainer.strategy.broadcast(max(shares))  # clocks differ between processes

    def _log_pictures(self, estimate: Tensor, truth: Tensor | None) -> None:
        """Last frames side by side, with the truth below them."""
        rows = [estimate] if truth is None else [estimate, truth.reshape(estimate.shape)]
        strips = [torch.cat(list(row.flatten(0, -3)), 1) for row in rows]
        picture = torch.cat([strip.abs() if strip.is_complex() else strip for strip in strips]).float().nan_to_num()
        picture = divide(picture - picture.min(), picture.max() - picture.min())
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("validation", picture, self.global_step, dataformats="HW")


def _sizes(batch: Batch) -> torch.Size:
    """`(B, T)`."""
    return batch["y" if "y" in batch else "x"].shape[:2]


def _decibels(log_power: Tensor) -> Tensor:
    return log_power * (10 / math.log(10))
