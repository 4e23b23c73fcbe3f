"""The LightningModule that trains any tracker, and how a filter may take part."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import LearningRateFinder
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.optim import Optimizer

from torch_sparse_kf import Filter, State, Tracker, migrations
from torch_sparse_kf._checks import check_choice, check_count, check_positive, without_status_warnings
from torch_sparse_kf._tensors import divide, free_to_inspect, has_finite_sum, squared, without_autocast
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.measured import held_out, present_in
from unrolled.training import losses
from unrolled.training.losses import Score
from unrolled.training.optimizers import default_optimizers, progress_of, rate_factor, step_schedulers, trained_parts
from unrolled.training.user_batches import Batch, as_batch, fields_of, known_at, size_of

_UNKNOWN_NOISE_PERIOD = 3  # one sample in so many must estimate its own noise variance
_LIKELIHOOD_SPAN = 2  # frames; the gradient within one cannot tell the process noise from that of the measurements
_CHECK_PERIOD = 100  # updates between waits for an accelerator's word that all were finite
_MOST_GROWTH = 8.0  # of a power between the halves of a long run; a filter that only adds up its readings gains 7


@runtime_checkable
class HasSideLoss(Protocol):
    """A filter with outputs beside its estimate, such as error bars, which the usual loss would leave untrained."""

    def side_loss(self, state: Any, truths: Tensor, noise_var: Tensor | None) -> Tensor:
        """A further loss `(B,)` for one frame, given the `truths` so far `(B, T, *shape)` and any true `noise_var`."""


@runtime_checkable
class TakesNoiseVar(Protocol):
    """A filter that can be given each batch's noise variance."""

    def with_noise_var(self, noise_var: Tensor) -> contextlib.AbstractContextManager[None]:
        """Within this block the filter takes `noise_var` `(B,)`. NaN marks a sample that must estimate its own."""


@runtime_checkable
class AdoptsWeights(Protocol):
    """A filter that can start from a trained model of another kind, when a recipe's `init` names one."""

    def adopt(self, other: Filter) -> None:
        """Take over what fits of `other`, or raise a `ValueError` that says what would."""


class _Tracked(NamedTuple):
    """What tracking some frames gave."""

    score: Score
    side_loss: Tensor | float
    power: Tensor | float  # the sum of the estimates' squares
    state: State


class TrackerModule(LightningModule):
    """Trains a tracker on batches `{"y": (B, T, M), "A": operator or tensor, "x": (B, T, *shape)}`.

    A batch may also hold the `control`, `dt` and known `dynamics` that a `Tracker` takes, and the true `noise_var`
    `(B,)`, with `unknown_noise` `(B,)` for samples whose filter must estimate it. `A` and `dynamics` may be lists with
    an entry for each sample. Any other key must begin with an underscore. NaN marks what is missing, in `y` and in `x`.
    Whatever follows a sample's entry of `lengths` `(B,)` is ignored. A `Simulation` is a batch too.
    With `sensing`, a batch may be videos `(B, T, C, H, W)` alone, or a tuple that begins with them.

    The loss is the mean over frames of `log |x - x_hat|^2`. With `holdout` training is self-supervised: the tracker is
    denied that share of the measurements, and the loss is `log |y - A x_hat|^2`, in which those stand for all that it
    was not shown. `train_db`, `val_db` and `test_db` are the loss in decibels; a loss of your own is logged as it is,
    under `train_loss` and so on. A filter may take part through `HasSideLoss` and `TakesNoiseVar`.

    A validation batch with an even number of `laps` is a long run. It is tracked so many times without a break, and
    its loss is infinite if the tracker proves unstable.

    The weights are updated after every `truncate` frames, and the state goes on without its history. That is manual
    optimization, for which Lightning leaves clipping and accumulation to the module, so they are arguments here.
    The named optimizers warm up, and their rate falls to zero at the Trainer's `max_epochs` or `max_time`. An optimizer
    of your own keeps its rates and its schedulers. `Trainer.predict` gives the estimates.

    Args:
        tracker: Its parameters that require gradients are trained.
        lr: The peak learning rate of all parts. By default each has its own: its `learning_rate`, if it states one.
        truncate: Frames to backpropagate through; `None` for the whole window. The likelihood takes at least two.
        holdout: The share of measurements to predict; 0 to train on the truth.
        loss: "error", as above. "likelihood" is that of each frame's `y` given the frames before, and needs no truth.
            "prediction" is the error of the frames predicted, against `x` if the batch has it, and otherwise against
            `y`. Or a function of one frame's estimate and truth, such as `torch.nn.functional.l1_loss`.
        horizon: The loss "prediction" scores the predictions from one up to so many frames ahead.
        optimizer: "adam"; "muon", to update convolution weights by Muon and the rest by Adam; or a function of the
            parameters that returns whatever `configure_optimizers` may. Overriding that method works too.
        sensing: An operator that measures each batch's `x`. If it has parameters, they are learned too.
        noise_var: The noise added to those measurements.
        constants_lr: The peak rate of constants, of unrolled steps and thresholds, and of a learned instrument, in
            place of `lr` or their own.
        gradient_clip_val: The limit on the gradient; 0 for none.
        gradient_clip_algorithm: Whether that limits its "norm" or each "value".
        accumulate_grad_batches: If it is above one, the weights are updated only once in so many batches.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> from unrolled import UnrolledFISTA
        >>> module = TrackerModule(Tracker(RWL1DF(solver=UnrolledFISTA(10)).learn()))
    """

    def __init__(
        self,
        tracker: Tracker,
        *,
        lr: float | None = None,
        truncate: int | None = 1,
        holdout: float = 0.0,
        loss: Literal["error", "likelihood", "prediction"] | Callable[[Tensor, Tensor], Tensor] = "error",
        horizon: int = 1,
        optimizer: Literal["adam", "muon"] | Callable[[Iterable[Tensor]], Any] = "adam",
        sensing: Operator | None = None,
        noise_var: float = 0.0,
        constants_lr: float | None = None,
        gradient_clip_val: float = 1.0,
        gradient_clip_algorithm: Literal["norm", "value"] = "norm",
        accumulate_grad_batches: int = 1,
    ) -> None:
        super().__init__()
        check_positive("lr", lr, optional=True)
        check_positive("noise_var", noise_var, allow_zero=True)
        check_positive("constants_lr", constants_lr, optional=True)
        check_positive("gradient_clip_val", gradient_clip_val, allow_zero=True)
        check_choice("gradient_clip_algorithm", gradient_clip_algorithm, ("norm", "value"))
        check_count("accumulate_grad_batches", accumulate_grad_batches)
        if not callable(optimizer):
            check_choice("optimizer, unless it is a function of the parameters,", optimizer, ("adam", "muon"))
        if not callable(loss):
            check_choice("loss, unless it is a function,", loss, ("error", "likelihood", "prediction"))
        elif holdout:
            raise ValueError("a loss of your own needs the truth, so it cannot go with holdout")
        check_count("truncate", truncate, optional=True)
        check_count("horizon", horizon)
        if horizon > 1 and loss != "prediction":
            raise ValueError("horizon is for the loss prediction")
        if not 0 <= holdout < 1:
            raise ValueError(f"holdout must lie in [0, 1), got {holdout}")
        self.tracker, self.sensing, self.noise_var, self.horizon = tracker, sensing, noise_var, horizon
        self.lr, self.truncate, self.holdout, self.optimizer = lr, truncate, holdout, optimizer
        self.loss, self.constants_lr, self.automatic_optimization = loss, constants_lr, False
        self.gradient_clip_val, self.gradient_clip_algorithm = gradient_clip_val, gradient_clip_algorithm
        self.accumulate_grad_batches, self._finding_lr = accumulate_grad_batches, False
        self._scheduled: list[Optimizer] = []  # those whose rates this module sets
        self._all_finite: Tensor | bool = True

    def setup(self, stage: str) -> None:
        if self.trainer.gradient_clip_val == 0 and self.gradient_clip_val:  # the one value that Lightning lets pass
            raise ValueError("give gradient_clip_val=0 to the TrackerModule, which clips the gradients itself")
        self._finding_lr = any(isinstance(each, LearningRateFinder) for each in self.trainer.callbacks)  # type: ignore[attr-defined]

    def on_fit_start(self) -> None:
        self._finding_lr = False  # a `LearningRateFinder` does its work just before this hook

    def configure_optimizers(self) -> Any:
        if not (trained := list(trained_parts(self))):
            raise ValueError("the tracker has nothing to train; call learn() on its filter, or give it learned parts")
        if callable(self.optimizer):
            return self.optimizer(trained)
        self._scheduled = default_optimizers(self, muon=self.optimizer == "muon")
        self._set_rates(1.0)
        return self._scheduled[:1] if self._finding_lr else self._scheduled  # the finder takes only one optimizer

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = migrations.weights(checkpoint["state_dict"], self.state_dict())

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """What the host needs to know of a batch is read now, since later it would have to wait for the device."""
        batch = fields_of(batch)  # Lightning cannot move a simulation, which is frozen
        if isinstance(batch, dict) and isinstance(y := batch.get("y"), Tensor) and y.is_cpu and self.sensing is None:
            batch = batch | {"complete": has_finite_sum(y)}
        if isinstance(batch, dict) and isinstance(lengths := batch.get("lengths"), Tensor):
            batch = batch | {"lengths": lengths.tolist()}
        return batch

    def training_step(self, batch: Any, index: int) -> Tensor:
        batch, trainer = self._as_batch(batch), self.trainer
        (samples, frames), progress = size_of(batch), progress_of(trainer, index)
        # All processes must make the same backward passes, so one with shorter sequences goes on with no frames.
        longest = int(self.all_gather(frames).max()) if trainer.world_size > 1 else frames  # type: ignore[arg-type, union-attr]
        span = max(self.truncate or longest, _LIKELIHOOD_SPAN if self.loss == "likelihood" else 1)
        firsts, batches = range(0, longest, span), self.accumulate_grad_batches
        at_once = batches == 1 and not self._finding_lr  # the finder counts on one update a batch
        state, seen = None, []
        for first in firsts:
            seed = (self.global_step * batches + index % batches) * trainer.world_size + self.global_rank
            with self._with_noise_var(batch, index):
                score, side_loss, _, state = self._track(batch, range(frames)[first : first + span], state, seed)
                with torch.autocast(self.device.type, enabled=False):
                    loss = score.value.detach()
                    if first < longest - self._scores_predictions(state):  # the last frame predicts none
                        loss = self._backward(score, side_loss, 1 if batches == 1 else batches * len(firsts))
                    if at_once or (first == firsts[-1] and ((index + 1) % batches == 0 or trainer.is_last_batch)):
                        self._update(loss, progress)
            torch.clear_autocast_cache()  # it holds low-precision copies of the old weights
            state = state.detach()
            seen.append(Score(score.value.detach(), score.weight))
        self._log_loss("train", mean := losses.pooled(seen).value, samples)
        return mean if callable(self.loss) else mean.exp()  # the learning rate finder needs a positive loss

    def on_train_epoch_end(self) -> None:
        self._check_finite()
        step_schedulers(self.trainer, "epoch", self.current_epoch + 1)

    def validation_step(self, batch: Any, index: int) -> None:
        state = self._scored("val", batch := self._as_batch(batch), index)
        if index == 0 and state.x.ndim >= 3:
            self._log_pictures(state.x, batch["x"][:, -1] if "x" in batch else None)

    def test_step(self, batch: Any, index: int) -> None:
        self._scored("test", self._as_batch(batch), index)

    def predict_step(self, batch: Any, index: int) -> Tensor:
        """The estimates, `(B, T, *shape)`."""
        batch, random = self._as_batch(batch), torch.Generator(self.device).manual_seed(index)
        y = torch.stack([self._frame(batch, t, random)[0] for t in range(batch.get("y", batch.get("x")).shape[1])], 1)
        known = {key: batch[key] for key in batch.keys() & {"lengths", "control", "dt", "dynamics"}}
        return self.tracker(y, batch["A"], **known).x

    def _as_batch(self, given: Any) -> Batch:
        return as_batch(given, self.sensing, learns_dynamics=bool(trained_parts(self.tracker.filter.dynamics)))

    def _scored(self, stage: str, batch: Batch, index: int) -> State:
        (samples, frames), count = size_of(batch), int(batch.get("laps", 1))
        with self._with_noise_var(batch, index), without_status_warnings() if count > 1 else contextlib.nullcontext():
            laps = [self._track(batch, range(frames), None, index)]
            while len(laps) < count:
                laps.append(self._track(batch, range(frames), laps[-1].state, index))
        loss = laps[0].score.value  # each later lap begins with a jump
        # A long run counts as one sample, or that one scene would decide which epoch is kept.
        self._log_loss(stage, loss if count < 2 or self._is_stable(laps) else loss + math.inf, samples)
        return laps[0].state

    def _is_stable(self, laps: list[_Tracked]) -> bool:
        """A stable filter forgets its start, so its laps are alike, and none is far worse than an estimate of zero."""
        early, late = (sum(lap.power for lap in half) for half in (laps[: len(laps) // 2], laps[len(laps) // 2 :]))
        is_lost = self.loss in ("error", "prediction") and laps[-1].score.value.exp() > _MOST_GROWTH
        return bool(late <= _MOST_GROWTH * early < math.inf) and not is_lost

    def _log_loss(self, stage: str, loss: Tensor, weight: int) -> None:
        name, value = ("loss", loss) if callable(self.loss) else ("db", loss * (10 / math.log(10)))
        self.log(f"{stage}_{name}", value, prog_bar=True, batch_size=weight, sync_dist=stage != "train")

    def _track(self, batch: Batch, frames: range, state: State | None, seed: int) -> _Tracked:
        if "x" not in batch and self.loss not in ("likelihood", "prediction") and not self.holdout:
            raise ValueError("the batches hold no ground truth x; set holdout, or the loss likelihood or prediction")
        random, step = torch.Generator(self.device).manual_seed(seed), self.tracker.filter
        scores, side_losses, power = list[Score](), [], 0.0
        for t in frames:
            y, A = self._frame(batch, t, random)
            held = held_out(y, A, self.holdout, random) if self.holdout else None
            shown = y if held is None else y.masked_fill(held, torch.nan)
            complete = batch.get("complete", False) and held is None and "lengths" not in batch
            estimate, state = self.tracker.step(shown, A, state, complete=complete, **known_at(batch, t))
            power = power + squared(estimate.detach()).sum()  # type: ignore[assignment]
            # The library's losses give the padding no weight. Those of a user never see it.
            real = (t < batch["lengths"]).nonzero()[:, 0] if "lengths" in batch else slice(None)
            with without_autocast(y):
                if self._scores_predictions(state):
                    scores += self._of_predictions(batch, t, state, random)
                elif self.loss == "likelihood":
                    scores.append(losses.by_likelihood(state.log_likelihood, shown, A))  # type: ignore[attr-defined]
                elif held is not None:
                    scores.append(losses.against_held_out(estimate, y, A, held))
                elif callable(self.loss):
                    scores.append(losses.by_function(self.loss, estimate[real], batch["x"][real, t]))
                else:
                    scores.append(losses.against_truth(estimate, batch["x"][:, t]))
            if isinstance(step, HasSideLoss) and held is None and self.loss not in ("likelihood", "prediction"):
                truths = batch["x"][:, : t + 1].reshape(len(y), t + 1, *A.in_shape)
                side_losses.append(step.side_loss(state, truths, batch.get("noise_var"))[real].flatten())
        assert state is not None
        score = losses.pooled(scores) if scores else Score(*state.x.real.new_zeros(2))
        return _Tracked(score, torch.cat(side_losses).mean() if side_losses else 0.0, power, state)

    def _scores_predictions(self, state: State) -> bool:
        has_likelihood = getattr(state, "log_likelihood", None) is not None
        return self.loss == "prediction" or (self.loss == "likelihood" and not has_likelihood)

    def _of_predictions(self, batch: Batch, last: int, state: State, random: torch.Generator) -> Iterator[Score]:
        """Score the frames after the `last` now, so that their gradient reaches its update whatever `truncate` is."""
        check_count("the frames of a batch whose predictions are scored", frames := size_of(batch)[1], minimum=2)
        for t in (ahead := range(last + 1, frames)[: self.horizon]):
            (y, A), known = self._frame(batch, t, random), known_at(batch, t)
            step = self.tracker.filter.with_dynamics(known["dynamics"] or self.tracker.filter.dynamics)
            predicted = step.predict(step.given(state, known["control"], known["dt"]))
            if self.loss == "likelihood":
                variance = predicted.prior and predicted.prior.variance
                noise_var = batch["noise_var"][:, None] if "noise_var" in batch else step.known_noise_var(y)
                found = losses.log_likelihood_of(step.readings(predicted.x, A), variance, noise_var, y, A)
                yield losses.by_likelihood(found, y, A)
            elif "x" in batch:
                yield losses.against_truth(predicted.x, batch["x"][:, t])
            else:
                yield losses.against_truth(step.readings(predicted.x, A), y.masked_fill(~present_in(y, A), torch.nan))
            if t < ahead[-1]:
                _, state = self.tracker.step(torch.full_like(y, torch.nan), A, state, **known)

    def _with_noise_var(self, batch: Batch, index: int) -> contextlib.AbstractContextManager[None]:
        if "noise_var" not in batch or not isinstance(step := self.tracker.filter, TakesNoiseVar):
            return contextlib.nullcontext()
        known = batch["noise_var"]
        unknown = (torch.arange(len(known), device=known.device) + index) % _UNKNOWN_NOISE_PERIOD == 0
        unknown = unknown | batch.get("unknown_noise", False)
        return step.with_noise_var(known.masked_fill(unknown, torch.nan) if "x" in batch else known)

    def _frame(self, batch: Batch, t: int, random: torch.Generator) -> tuple[Tensor, Operator]:
        """Its `y` and `A`. With `sensing`, the truth is measured here."""
        if self.sensing is None:
            return batch["y"][:, t].flatten(1), batch["A"].at(t).flattened()
        with without_autocast(x := batch["x"][:, t]):
            A = self.sensing.at(t).flattened()
            absent = x.isnan().flatten(1).all(1, keepdim=True)  # its NaN would spoil a learned instrument's gradient
            y = A(x.flatten(1).masked_fill(absent, 0).reshape(len(x), *A.in_shape)).masked_fill(absent, torch.nan)
            rows = A.row_energy(y)
        # The noise follows the rows' size, or the matrix would simply grow out of it.
        size = divide(rows.sum(1, keepdim=True), (rows > 0).sum(1, keepdim=True).to(rows.dtype))
        deviation = (self.noise_var * size).sqrt() if self.noise_var else 0.0
        return y + deviation * torch.randn(y.shape, generator=random, dtype=y.dtype, device=y.device), A

    def _set_rates(self, factor: float) -> None:
        for group in (group for optimizer in self._scheduled for group in optimizer.param_groups):
            group["lr"] = factor * ((self.constants_lr if group["constants"] else None) or self.lr or group["own_lr"])

    def _backward(self, score: Score, side_loss: Tensor | float, passes: int) -> Tensor:
        """One of the backward `passes` of an update. It returns the loss, over the samples of all processes."""
        loss, objective = score.value.detach(), (score.value + side_loss) / passes
        if (processes := self.trainer.world_size) > 1:
            torch.distributed.all_reduce(totals := torch.stack([loss * score.weight, score.weight]).float())
            loss, objective = divide(*totals), objective * divide(processes * score.weight, totals[1].to(loss.dtype))
            if not objective.requires_grad:  # the others wait for its gradients, which must not share memory
                objective = objective + sum((0 * each).real.sum() for each in trained_parts(self))
        if objective.requires_grad:  # not if every frame was dropped
            self.manual_backward(objective)
        return loss

    def _update(self, loss: Tensor, progress: float) -> None:
        trainer, optimizers = self.trainer, self.optimizers()
        listed: list[Any] = optimizers if isinstance(optimizers, list) else [optimizers]
        # With 16-mixed the gradients are still scaled here, and the scaler skips a step that overflowed.
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        limit = (1.0 if scaler is None else scaler.get_scale()) * (self.gradient_clip_val or math.inf)
        by_value = self.gradient_clip_algorithm == "value"
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), math.inf if by_value else limit, foreach=True)
        if by_value:
            torch.nn.utils.clip_grad_value_(self.parameters(), limit, foreach=True)
        if self._finding_lr:  # Muon follows the rate that the finder has set for Adam
            for optimizer in self._scheduled[1:] if norm.isfinite() else []:
                optimizer.param_groups[0]["lr"] = listed[0].param_groups[0]["lr"]
                optimizer.step()
        else:
            # The gradients and the loss are shared between processes by now, so all of them stop together.
            self._all_finite = (loss if scaler is not None else norm + loss).isfinite() & self._all_finite
            if free_to_inspect(loss) or self.global_step // len(listed) % _CHECK_PERIOD == _CHECK_PERIOD - 1:
                self._check_finite()
            elif scaler is None:  # until the next check, a gradient that is not finite counts as zero
                for gradient in (each.grad for each in self.parameters() if each.grad is not None):
                    gradient.nan_to_num_(0, 0, 0)
            if not trainer.lr_scheduler_configs:
                self._set_rates(rate_factor(self.global_step / len(listed), progress))
        for optimizer in listed:
            optimizer.step()
        self.zero_grad()
        step_schedulers(trainer, "step", self.global_step // len(listed))

    def _check_finite(self) -> None:
        all_finite, self._all_finite = self._all_finite, True
        if not all_finite:
            advice = "the last checkpoint is kept: check the data, or lower lr"
            raise FloatingPointError(f"the loss or its gradient is not finite in epoch {self.current_epoch}; {advice}")

    def _log_pictures(self, estimate: Tensor, truth: Tensor | None) -> None:
        """Last frames side by side, with the truth below them."""
        rows = [estimate] if truth is None else [estimate, truth.reshape(estimate.shape)]
        strips = [torch.cat(list(row.flatten(0, -3)), 1) for row in rows]
        picture = torch.cat([strip.abs() if strip.is_complex() else strip for strip in strips]).float().nan_to_num()
        picture = divide(picture - picture.min(), picture.max() - picture.min())
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("validation", picture, self.global_step, dataformats="HW")
