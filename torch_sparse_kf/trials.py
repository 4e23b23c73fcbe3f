"""A second update of a frame, whose error can be seen: on readings that it was not given, or on a known picture."""

import math

import torch
from torch import Tensor

from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._linalg import conjugate_gradients
from torch_sparse_kf._tensors import cast_like, divide, energy, inner, per_sample, squared
from torch_sparse_kf.filters.base import Filter, Step
from torch_sparse_kf.operators.base import Operator, is_snapshot
from torch_sparse_kf.operators.measured import Masked, Scale, checked_frame, observed_rows, without_missing
from torch_sparse_kf.state import Calibration, State

FOLDS = 10  # one reading in so many is hidden
MANY = 8  # readings; fewer speak only for the directions that they measure
_LEAST_NEW = 0.25  # of the readings; with fewer, the patterns count as the last frame's
_UNEVEN = 8.0  # the mean power of a smooth picture's readings over their median, which is 2.2 for random patterns
_LEAST_KEPT = 1 / 3  # of a picture's variance; so much is left where patterns see only one of its axes
_PROJECTION_STEPS, _ROUNDING = 6, 1e-6  # of conjugate gradients; orthonormal rows need one
_MOST_NOISE_OF_VECTOR, _MOST_NOISE_OF_PICTURE = 0.05, 0.005  # of the readings' power, where the noise is unknown


class Trials:
    """The ways to try the `step` that has made `state`. Attributes are `(B,)` unless given.

    Attributes:
        count: The readings that the step used.
        rate: The share of the signal's directions that they measure.
        response: Their values for a fixed probe, `(B, M)`, by which the next frame knows these rows.
        is_new: Whether many of the rows were not in the last frame. Only those can test what the filter remembers.
        is_uneven: Whether some rows see far more of a picture than others, as in k-space. Hidden readings then say
            little of what is never measured.
    """

    def __init__(self, filter: Filter, step: Step, state: State, past: Calibration) -> None:
        y, A = without_missing(*checked_frame(step.y, step.A))
        self.filter, self.step, self.state, self.y, self.A = filter, step, state, y, A
        self.present = observed_rows(y, A) if state.outliers is None else observed_rows(y, A) & ~state.outliers
        self.coils, self.is_picture = 1 if (parts := A.coils(y)) is None else parts[0].shape[1], len(A.in_shape) > 1
        self.count = self.present.sum(1).to(y.real.dtype)
        self.rate = (self.count / (self.coils * A.in_size)).clamp(max=1)

        response = A(_probe(A, y)) * self.present
        known = response if past.response is None else past.response if past.response.shape == y.shape else 0 * response
        self.response = torch.where(self.count[:, None] > 0, response, known)
        new = self.present & (past.age.isinf()[:, None] | ~response.isclose(known, rtol=1e-3, atol=0))
        self.is_new = new.sum(1) > _LEAST_NEW * self.count
        self._candidates = torch.where(self.is_new[:, None], new, self.present)

        power = torch.where(self.present, squared(response), math.nan)
        is_uneven = power.nanmean(1) > _UNEVEN * power.nanmedian(1).values
        self.is_uneven = (is_uneven | is_snapshot(A) | A.properties.ill_conditioned) & self.is_picture

    def hidden_readings(self, last: State | Tensor | None, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Update the `samples` again without some readings. A picture whose patterns repeat is estimated afresh.

        Returns the number of those readings, and four variances in the signal's units, `(B, 4)`: of their residual, of
        what stays of it once they are seen, of the most that may be noise, and of the error that the filter claims.
        """
        y, A, (turn, fold) = self.y, self.A, divmod(self.state.frame, FOLDS)
        places = torch.randperm(y.shape[1] // self.coils, generator=torch.Generator().manual_seed(turn))
        hidden = self._candidates & samples[:, None] & (places % FOLDS == fold).repeat(self.coils).to(y.device)
        # Successive instants give each other away, and a nonlinear reading has no one scale.
        hidden &= A.properties.linear and not (A.properties.sequential or getattr(self.filter, "response", None))
        variances, afresh = y.real.new_zeros(len(y), 4), ~self.is_new & self.is_picture
        for is_afresh in afresh[hidden.any(1)].unique().tolist():
            blind = self._update(None if is_afresh else last, y, self.present & ~hidden)
            residual, unfitted = ((y - A(each.x)) * hidden for each in (blind, self.state))
            most_noise = self._most_noise(unlimited=energy(residual)) * hidden.sum(1)
            sums = energy(residual), inner(residual, unfitted), most_noise
            found = [*(self._per_entry(each, hidden) for each in sums), claimed_by(blind if is_afresh else self.state)]
            variances = torch.where((afresh == is_afresh)[:, None], torch.stack(found, 1), variances)
        return hidden.sum(1).to(variances.dtype) / self.coils, variances

    def rehearsal(self) -> tuple[Tensor, Tensor]:
        """Estimate two known pictures afresh: the estimate moved, and transposed. This is an equivariant bootstrap.

        Returns the larger error, `(B, *shape)`, and the squared errors over the variances that the filter claims.
        """
        scenes = [_moved(x, self.A.in_shape) for x in (self.state.x, self.state.x.mT)]
        states = [self._update(None, self.A(scene), self.present) for scene in scenes]
        first, second = (state.x - scene for state, scene in zip(states, scenes, strict=True))
        larger = torch.where(per_sample(energy(first) > energy(second), first), first, second)
        # The estimate has lost as much of the true picture as its own estimate has of it.
        x = self.state.x.flatten(1)
        kept = (1 - divide(energy(larger), energy(x - x.mean(1, keepdim=True)))).clamp(min=_LEAST_KEPT)
        larger = larger / per_sample(kept.sqrt(), larger)
        return larger, (mean_square(first) + mean_square(second)) / (claimed_by(states[0]) + claimed_by(states[1]))

    def misfit(self, x: Tensor) -> Tensor:
        """The variance of the residual of all readings, in the signal's units."""
        return self._per_entry(energy((self.y - self.A(x)) * self.present), self.present)

    def unmeasured(self, x: Tensor) -> Tensor:
        """`x` less the part that this frame measures."""
        project = Masked(self.A, self.present).project
        return x - conjugate_gradients(project, project(x), _PROJECTION_STEPS, solved=_ROUNDING)

    def _per_entry(self, total: Tensor, rows: Tensor) -> Tensor:
        return divide(total, (self.A.row_energy(self.y) * rows).sum(1))

    def _update(self, last: State | Tensor | None, y: Tensor, shown: Tensor) -> State:
        devices = [] if y.is_cpu else [y.device]
        with without_status_warnings(), torch.random.fork_rng(devices, device_type=y.device.type):
            return self.filter(last, *self.step._replace(y=torch.where(shown, y, math.nan)).arguments())

    def _most_noise(self, unlimited: Tensor) -> Tensor:
        """The given noise variance, or a limit: in too few readings, detail that a filter omits passes for noise."""
        y, A, given = self.y, self.A, self.filter.known_noise_var(self.y)
        scale, share = (
            (Scale.of_image, _MOST_NOISE_OF_PICTURE) if self.is_picture else (Scale.of, _MOST_NOISE_OF_VECTOR)
        )
        limit = torch.where((self.count >= MANY) & (self.rate < 1), share * scale(y, A).measurement[:, 0], unlimited)
        largest = cast_like(torch.as_tensor(math.nan if given is None else given), y).abs().max()
        return torch.where(largest.isnan(), limit, largest)


def mean_square(x: Tensor) -> Tensor:
    return energy(x) / x[0].numel()


def claimed_by(state: State) -> Tensor:
    """The mean of the filter's own variances, `(B,)`; zero if it has none."""
    std = getattr(state, "std", None)
    return state.x.real.new_zeros(len(state.x)) if std is None else mean_square(std)


def _probe(A: Operator, like: Tensor) -> Tensor:
    """Fixed noise, `(1, *shape)`, which for a picture is smooth."""
    probe = torch.randn(1, *A.in_shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32).to(like)
    return probe if probe.ndim == 2 else (smooth := probe.cumsum(-1).cumsum(-2)) - smooth.mean()


def _moved(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Pictures of this `shape`: those of `x`, moved by about a tenth and mirrored beyond their edges."""
    for axis in (-2, -1):
        length, period = shape[axis], 2 * x.shape[axis]
        position = (torch.arange(length, device=x.device) + (length // 10 | 1)) % period  # odd, to straddle blocks
        x = x.index_select(axis, position.minimum(period - 1 - position))
    return x
