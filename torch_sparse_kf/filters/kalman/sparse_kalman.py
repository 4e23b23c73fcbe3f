"""A Kalman filter with one variance for each entry."""

import torch
from torch import Tensor

from torch_sparse_kf._kernels import sparse_kalman as kernel
from torch_sparse_kf._kernels.dispatch import as_array, run_split, use_kernels, wants_gradient
from torch_sparse_kf._linalg import conjugate_gradients
from torch_sparse_kf._tensors import divide, energy, root, squared
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant, Filter
from torch_sparse_kf.filters.suitability import Suitability, Task
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.state import State, select

# Each member's process share; and its whitening of successive rows, or its noise's share of a frame's innovation.
_FOR_ROWS = [(1e-5, 0.0), (1e-5, 0.99), (1e-4, 0.99), (1e-7, 0.99), (1e-3, 0.99), (1e-3, 0.7)]
_FOR_FRAMES = [(share, noise) for noise in (0.5, 0.01) for share in (1e-4, 1e-2, 1.0)]
_BANK = "means", "variances", "errors", "energies", "previous", "talk"  # the fields that the kernel takes
_FRAME_MEMORY = 0.7  # about three frames
_GRADIENT_STEPS, _VARIANCE_STEPS = 16, 8


class SparseKalmanState(State):
    """The `K` members of a bank, whose weighted mean is `x`."""

    means: Tensor  # (B, K, N)
    variances: Tensor  # (B, K, N)
    errors: Tensor  # the noise variance, and a quick and a slow mean of the squared innovations, (B, K, 3)
    energies: Tensor  # sums over the rows and readings so far, (B, 5)
    previous: Tensor  # the last row, and then its reading, (B, N + 1)
    innovation: Tensor | None = None  # (B, M), from the first frame on; each successive row's given all before it
    talk: Tensor | None = None  # what `_listened` knows of successive rows, (B, 5)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each entry, `(B, *shape)`. It ignores their correlations."""
        spread = self.variances + squared(self.means - self.x.flatten(1)[:, None])
        return root((self._weights[..., None] * spread).sum(1)).reshape(self.x.shape)

    @property
    def _weights(self) -> Tensor:
        """Of each member in the estimate, `(B, K)`."""
        _, cost, slow = self.errors.unbind(2)
        if self.talk is not None:
            # An agile member predicts a near voice too, so a small error speaks for it only while there is none.
            echo, held = self.talk[:, 3:4], self.talk[:, 4:]
            doubt = divide(held, kernel.DOUBLE_TALK * echo).clamp(max=kernel.MOST_DOUBT**0.25) ** 4
            cost = (cost + doubt * slow) * (1 + doubt * _is_agile(cost))
        ratios = torch.where(cost > 0, divide(cost.amin(1, keepdim=True), cost), 1) ** kernel.SHARPNESS
        return ratios / ratios.sum(1, keepdim=True)


class SparseKalman(Filter[SparseKalmanState]):
    """A Kalman filter in `O(N)` for a sparse signal that changes slowly. As in HB-Kalman, a large entry may move more:

        x_t = x_{t-1} + w_t,    var(w_ti) = q (|x_i|^2 + mean |x|^2 / 10);      y_t = A_t x_t + v_t

    It keeps one variance for each entry, and takes the noise variance from its innovations. Six such filters with
    different `q` run side by side, and are weighed by how well they have lately predicted. The state offers `std`
    and `innovation`.

    Rows that are successive instants, as those of `Taps` are, are taken one by one. The noise may then be a voice, so
    three steady filters take over while the error is large beside the echo, and the innovation is the reading itself
    until an estimate has predicted rows that it had not seen. Any other operator is taken whole, by products alone.

    Args:
        agility: A factor on every `q`, which spans four decades by itself.
        dynamics: They move the estimate, but not the variances; see `Dynamics`.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> from torch_sparse_kf.operators import Taps
        >>> far = torch.randn(2048, generator=torch.Generator().manual_seed(0))
        >>> A = Taps(far, taps=16)
        >>> echo = 0.5 * torch.cat([torch.zeros(3), far[:-3]])
        >>> Tracker(SparseKalman())(A.framed(echo), A).x[0, -1, :5].round(decimals=2).abs()
        tensor([0.0000, 0.0000, 0.0000, 0.5000, 0.0000])
    """

    calibrated = False  # all of its variances follow the data

    def __init__(self, agility: float = 1.0, *, dynamics: DynamicsLike = None) -> None:
        super().__init__(dynamics)
        self.agility = Constant("agility", agility)

    @classmethod
    def suits(cls, task: Task) -> Suitability:
        return Suitability.DESIGNED if task.A.properties.sequential and not task.lag else Suitability.UNSUITED

    def start(self, x: Tensor, A: Operator) -> SparseKalmanState:
        means, zeros = x.flatten(1)[:, None].repeat(1, len(_FOR_ROWS), 1), x.real.new_zeros
        parts = {"variances": zeros(means.shape), "errors": zeros(*means.shape[:2], 3), "energies": zeros(len(x), 5)}
        return SparseKalmanState(x=x, means=means, previous=x.new_zeros(len(x), A.in_size + 1), **parts)  # type: ignore[arg-type]

    def predict(self, state: SparseKalmanState) -> SparseKalmanState:
        predicted = super().predict(state)
        moved = state.means if predicted.x is state.x else state.means + (predicted.x - state.x).flatten(1)[:, None]
        return predicted.replace(means=moved, innovation=None if state.innovation is None else 0 * state.innovation)

    def update(self, state: SparseKalmanState, y: Tensor, A: Operator) -> SparseKalmanState:
        settings = _FOR_ROWS if A.properties.sequential else _FOR_FRAMES
        written = [y.real.new_full((), value) for pair in settings for value in pair]  # a graph cannot upload them
        shares, others = torch.stack(written).view(-1, 2).T
        members, present = torch.stack([self.agility(y) * shares, others], 1), observed_rows(y, A)
        if A.properties.sequential:
            state = state.replace(talk=torch.zeros_like(state.energies)) if state.talk is None else state
            state = _by_rows(state, members, A.matrix(y), y, present)
        else:
            state = _at_once(state, members, A, y, present)
        return state.replace(x=(state._weights[..., None] * state.means).sum(1).reshape(state.x.shape))

    def verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        """Successive readings may be all noise, as when only the near end of a call is speaking."""
        if not A.properties.sequential:
            return super().verdict(x, y, A)
        return (finite := x.flatten(1).isfinite().all(1)), finite


def _by_rows(bank: SparseKalmanState, members: Tensor, rows: Tensor, y: Tensor, present: Tensor) -> SparseKalmanState:
    """Take the `rows` `(B, M, N)` in turn. Each one's innovation is from before it was taken.

    A member is its process share, and its whitening: how much of what the row before explains it takes out of a row.
    """
    if use_kernels(y) and not wants_gradient(*(parts := [getattr(bank, name) for name in _BANK]), members, rows, y):
        fields = [part.clone(memory_format=torch.contiguous_format) for part in (*parts, torch.zeros_like(y))]
        arrays = *map(as_array, (rows, y, present, members)), tuple(part.numpy(force=True) for part in fields)
        run_split(kernel.take_rows, len(y), 10 * y.shape[1] * bank.means[0].numel(), *arrays)
        return bank.replace(**dict(zip((*_BANK, "innovation"), fields, strict=True)))
    innovations = []
    for row, reading, seen in zip(rows.expand(len(y), -1, -1).unbind(1), y.unbind(1), present.unbind(1), strict=True):
        taken, innovation = _one_row(bank, members, row, reading)
        bank = select(seen, taken, bank.replace(previous=taken.previous))
        innovations.append(innovation * seen)
    return bank.replace(innovation=torch.stack(innovations, 1))


def _at_once(bank: SparseKalmanState, members: Tensor, A: Operator, y: Tensor, present: Tensor) -> SparseKalmanState:
    """Take a whole frame, by products alone. A member is its process share, and the noise's share of its innovation."""
    (batch, count, size), (shares, noise_shares) = bank.means.shape, members.unbind(1)
    readings, rows = present.sum(1, keepdim=True).clamp(min=1), A.row_energy(y).sum(1, keepdim=True).expand(batch, 1)

    def measured(x: Tensor) -> Tensor:
        return torch.stack([A(each.reshape(batch, *A.in_shape)) for each in x.unbind(1)], 1)

    def back(residuals: Tensor) -> Tensor:
        return torch.stack([A.adjoint(each).flatten(1) for each in residuals.unbind(1)], 1)

    e = y[:, None] - measured(bank.means)
    power = squared(e).sum(2) / readings
    errors = torch.where(bank.errors > 0, power[..., None].lerp(bank.errors, _FRAME_MEMORY), power[..., None])
    sizes = squared(bank.means)
    # What the variances do not account for of a member's innovation is spread over all its entries.
    p = bank.variances + shares[:, None] * (sizes + kernel.FLOOR * sizes.mean(2, keepdim=True))
    p = p + (shares.clamp(max=1) * (divide(power * readings, rows) - p.mean(2)).relu())[..., None]
    p = p + (bank.errors[..., :1] == 0) * divide(power * readings, rows)[..., None]
    noise = noise_shares * errors[..., 0]

    # The solver multiplies variances by energies, which leaves the range of single precision unless both are near one.
    unit, p_scaled = root(errors[..., :1]), divide(p, errors[..., :1])

    def covariance_times(v: Tensor) -> Tensor:
        v = v.unflatten(0, (batch, count))
        return (measured(p_scaled * back(v)) + noise_shares[:, None] * v).flatten(0, 1)

    S_inv_e = conjugate_gradients(covariance_times, divide(e, unit).flatten(0, 1), _GRADIENT_STEPS)
    means = bank.means + unit * (p_scaled * back(S_inv_e.unflatten(0, (batch, count))))
    # Each entry is seen against the noise and what is left unknown of all the others (Tse and Hanly, 1999).
    columns, posterior = _column_energies(A, y, rows / size)[:, None], p
    for _ in range(_VARIANCE_STEPS):
        interference = (noise + (columns * posterior).sum(2) / readings)[..., None]
        posterior = p * divide(interference, interference + columns * p)
    innovation = (bank._weights[..., None] * e).sum(1)
    return bank.replace(means=means, variances=posterior, errors=errors, innovation=innovation)


def _column_energies(A: Operator, like: Tensor, mean: Tensor) -> Tensor:
    if A.properties.explicit:
        return squared(A.matrix(like)).sum(1)
    return squared(A.adjoint(torch.ones_like(like))).flatten(1) if A.properties.disjoint_rows else mean


def _one_row(bank: SparseKalmanState, members: Tensor, a: Tensor, y: Tensor) -> tuple[SparseKalmanState, Tensor]:
    """The bank after one reading `y` `(B,)` of the row `a` `(B, N)`, and its innovation."""
    assert bank.talk is not None
    x, p, (shares, whitening) = bank.means, bank.variances, members.unbind(1)
    a_last, y_last, a_energy = bank.previous[:, :-1], bank.previous[:, -1:], energy(a)
    has_echo, is_agile = bank.talk[:, 1] >= kernel.PROOF, _is_agile(x)
    row_energy, reading_energy, peak, lag0, lag1 = bank.energies.unbind(1)
    row_energy, reading_energy = row_energy + a_energy, reading_energy + squared(y) * ~has_echo
    power, novelty = divide(reading_energy, row_energy), divide(a_energy, row_energy)  # of an entry; of this row

    # Whiten by the rows' running autocorrelation.
    lag0, lag1 = kernel.SLOW * lag0 + a_energy, kernel.SLOW * lag1 + (a * a_last.conj()).real.sum(1)
    rho = whitening * divide(lag1, lag0)[:, None]
    a_white = a[:, None] - rho[..., None] * a_last[:, None]
    e = y[:, None] - (a[:, None] * x).sum(2)
    e_white = y[:, None] - rho * y_last - (a_white * x).sum(2)
    prediction = y - (bank._weights * e).sum(1)

    # A voice starts at once, so the noise variance rises at once and falls slowly.
    noise, quick, slow = bank.errors.unbind(2)
    noise = (squared(e_white) / torch.where(is_agile, kernel.CREST, 1)).maximum(kernel.SLOW * noise)
    errors = torch.stack([noise, squared(e).lerp(quick, kernel.QUICK), squared(e).lerp(slow, kernel.SLOW)], 2)
    talk = _listened(bank.talk, errors[..., 1], y, prediction, novelty)

    # The Kalman update with the diagonal covariance `p`, and then the process noise.
    terms, learns = squared(a_white) * p, is_agile | has_echo[:, None]
    gain = divide(p, (terms.sum(2) + noise)[..., None]) * learns[..., None]
    floor = shares * kernel.FLOOR * squared(x).mean(2) + (kernel.FIRST_SHARE * power * novelty)[:, None]
    x = x + gain * a_white.conj() * e_white[..., None]
    p = (p - gain * terms).relu() + shares[:, None] * squared(x) + floor[..., None]

    # Restart if the readings so far were noise. Once there is an echo, only its share of a reading counts.
    restart = (kernel.RESTART * power < peak) & ~has_echo
    peak = torch.where(restart, power, peak.maximum(power))
    x = x * ~restart[:, None, None]
    p = torch.where(restart[:, None, None], kernel.FIRST_SHARE * power[:, None, None], p)
    reading_energy = reading_energy + squared(y).minimum(squared(prediction)) * has_echo

    # The best agile member is copied by a slower one that has fallen behind, and now and then by the frozen ones.
    least, best = errors[..., 2].masked_fill(~is_agile, torch.inf).min(1, keepdim=True)
    is_behind = (errors[..., 2] > kernel.BEHIND * least) & (shares < shares[best])
    copies, best = torch.where(is_agile, is_behind, ~learns & (talk[:, :1] == 0))[..., None], best[..., None]
    x, p = (torch.where(copies, part.take_along_dim(best, 1), part) for part in (x, p))
    errors = torch.where(copies & is_agile[..., None], errors.take_along_dim(best, 1), errors)
    energies = torch.stack([row_energy, reading_energy, peak, lag0, lag1], 1)
    previous = torch.cat([a.to(x.dtype), y[:, None]], 1)
    updated = bank.replace(means=x, variances=p, errors=errors, energies=energies, previous=previous, talk=talk)
    return updated, y - prediction * has_echo


def _listened(talk: Tensor, errors: Tensor, y: Tensor, prediction: Tensor, novelty: Tensor) -> Tensor:
    """Whether there is an echo, and whether the near end talks over it, after one more reading.

    A filter that adapts predicts any voice a little. So until an echo is proved, the steady members are frozen copies
    of some `age`, and the `evidence` is a cumulative sum of what the first of them gains on the readings' `loudness`.
    From then on, a `held` peak of their `errors` that is large beside the power of the `echo` means double talk.
    """
    age, evidence, loudness, echo, held = talk.unbind(1)
    has_echo, tiny = evidence >= kernel.PROOF, torch.finfo(talk.dtype).tiny
    loudness = squared(y).lerp(loudness, kernel.QUICK)
    gained = (loudness + tiny).log() - (errors[:, 0] + tiny).log()
    evidence = torch.where(has_echo, evidence, (evidence + gained - kernel.CHANCE_GAIN).relu()).detach()
    echo = echo.lerp(squared(prediction), novelty.clamp(min=1 - kernel.ECHO_MEMORY))
    voice = errors[:, : kernel.STEADY].amin(1).minimum(kernel.VOICE_GAIN * errors[:, kernel.STEADY :].amin(1))
    held = voice.maximum(kernel.HOLD * held) * has_echo
    return torch.stack([(age + 1) % kernel.FROZEN_ROWS, evidence, loudness, echo, held], 1)


def _is_agile(by_member: Tensor) -> Tensor:
    return torch.arange(by_member.shape[1], device=by_member.device) >= kernel.STEADY
