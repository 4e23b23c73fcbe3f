"""The homotopy, batched in torch.

`z` minimises `1/2 |y - D z|^2 + sum_j w_j |z_j|` exactly when its correlations `c = D^T (y - D z)` equal
`w_j sign(z_j)` on its support and lie within `w_j` elsewhere. Any start with independent columns is therefore the
solution of some problem with an added linear term: choose correlations that meet those conditions, and let the term
make up the difference. Fading the term out moves `z` and `c` along straight lines, each toward the target at which
the path would end if the support stayed as it is, until a coefficient reaches zero or a correlation its bound.

From zero this is the lasso path. From a window's previous solution, with the correlations of the old rows, it is the
update of Asif, Charles, Romberg and Rozell. Each target is computed from the data, so errors do not add up along the
path. A path that cycles on ties, or ends at a point that fails the conditions, starts again from where it is, with a
fresh factor and with its correlations spread apart. A non-negative problem differs only in having no lower bound on
the correlations.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels import homotopy_limits as limits
from torch_sparse_kf._linalg import solve_factored
from torch_sparse_kf._tensors import divide, energy
from torch_sparse_kf.operators.trajectory import Window
from torch_sparse_kf.solvers.bayesian.evidence import times

_STEPS_PER_SYNC = 8
_LARGEST_TABLEAUS = 2**25  # entries in all; each step rewrites them, which beyond this takes longer than launches do
_UPDATE_ROUNDING = 1e-11  # of |y|: the updates' own rounding, by which an entry may seem to cross
_LEAST_PIVOT = 1e-10  # an entering column's share outside the support's span; less may be rounding
_REFINEMENTS = 2


class End(NamedTuple):
    """Where the paths ended. `residual` and `correlation` are those of `z`, and `norms` are the columns'."""

    z: Tensor
    steps: Tensor
    optimal: Tensor
    residual: Tensor
    correlation: Tensor
    norms: Tensor


def follow_paths(window: Window, y: Tensor, weights: Tensor, start: Tensor, known_rows: int, nonnegative: bool) -> End:
    """Solve from `start`, whose first correlations are taken from the leading `known_rows` rows."""
    squares = [None if part is None else part.square() for part in (window.transitions, window.synthesis)]
    norms = Window(window.rows.square(), *squares).adjoint(torch.ones_like(y)).sqrt()
    budget = limits.STEPS_PER_RANK * min(window.in_size, window.out_size) + limits.SPARE_STEPS
    checked = functools.partial(_checked, window, y, weights, norms, nonnegative)
    none = y.new_zeros(len(y), dtype=torch.long)
    end = End(start, none, none.bool(), y, start, norms)
    if len(y) * window.in_size * max(window.in_size, window.out_size) <= _LARGEST_TABLEAUS:
        end = checked(*_by_pivoting(window, y, weights, start, known_rows, budget, nonnegative))
        if end.optimal.all():
            return end
        end = end._replace(z=torch.where(end.optimal[:, None], end.z, start), steps=end.steps * end.optimal)
    for attempt in range(limits.ATTEMPTS):
        path = _Path(window, y, weights, norms, nonnegative, running=~end.optimal)
        path.begin(end.z, y.shape[1] if attempt else known_rows, attempt)
        steps = end.steps + path.follow(budget << attempt)
        z = torch.where(end.optimal[:, None], end.z, path.support.scatter(path.support.z, start))
        if (end := checked(z, steps)).optimal.all():
            break
    return end


def _by_pivoting(
    window: Window, y: Tensor, weights: Tensor, start: Tensor, known_rows: int, budget: int, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    D = window.matrix(y)
    lengths, size = (torch.where(norm > 0, norm, 1) for norm in (D.norm(dim=1), y.norm(dim=1, keepdim=True)))
    scaled = D / lengths[:, None], y / size, weights / (lengths * size), start * lengths / size
    z, steps = pivoted(*scaled, known_rows, budget, nonnegative)
    return z * size / lengths, steps


def _checked(
    window: Window, y: Tensor, weights: Tensor, norms: Tensor, nonnegative: bool, z: Tensor, steps: Tensor
) -> End:
    residual = y - window(z)
    correlation = window.adjoint(residual)
    excess = dual_size(correlation, nonnegative) - weights
    violation = torch.where(z == 0, excess, (correlation - weights * z.sign()).abs())
    violation = violation.masked_fill(z < 0, torch.inf) if nonnegative else violation
    allowed = limits.OPTIMAL * _size(y, norms, z).minimum(limits.LARGEST_SIZE * y.norm(dim=1, keepdim=True))
    return End(z, steps, (violation <= allowed * norms).all(1), residual, correlation, norms)


def _size(y: Tensor, norms: Tensor, z: Tensor) -> Tensor:
    return y.norm(dim=1, keepdim=True) + (norms * z.abs()).sum(1, keepdim=True)


def _earliest(room: Tensor, rate: Tensor, possible: Tensor) -> tuple[Tensor, Tensor]:
    """The least `room / rate` of each sample and its position, both `(B, 1)`; infinity if none is possible."""
    return torch.where(possible, room / rate, torch.inf).min(1, keepdim=True)


class _Path:
    """One attempt. Every sample takes its own kind of step under a mask, and one that has arrived stays put."""

    def __init__(
        self, window: Window, y: Tensor, weights: Tensor, norms: Tensor, nonnegative: bool, running: Tensor
    ) -> None:
        self.window, self.y, self.weights, self.norms, self.running = window, y, weights, norms, running
        self.nonnegative = nonnegative
        self.support = Support(y, min(window.in_size, window.out_size))
        self.correlation = torch.zeros_like(weights)
        self.barred = torch.zeros_like(weights, dtype=torch.bool)

    def begin(self, z: Tensor, known_rows: int, attempt: int) -> None:
        """Factor the independent part of the support of `z`, and choose correlations under which it is optimal."""
        support, weights = self.support, self.weights
        present = (z != 0) & self.running[:, None]
        count = int(present.sum(1).max())
        support.reserve(count + 1)
        for index in (~present).byte().argsort(dim=1, stable=True).T[:count, :, None]:
            value = z.gather(1, index)
            self._insert(present.gather(1, index)[:, 0], index, self._column(index), value.sign(), value)
        residual = self.y - support.combine(support.z)
        residual[:, known_rows:] = 0
        correlation, active = self.window.adjoint(residual), self._active()
        correlation = torch.where(weights > 0, correlation, -correlation.abs() * self.nonnegative)
        excess = divide(dual_size(correlation, self.nonnegative) * ~active, weights).amax(1, keepdim=True).clamp(min=1)
        spread = torch.arange(1, z.shape[1] + 1, dtype=z.dtype, device=z.device) * attempt * limits.GOLDEN
        self.correlation = torch.where(active, weights * z.sign(), correlation * (1 - spread.frac() / 2) / excess)

    def follow(self, budget: int) -> Tensor:
        """Walk until every target is reached or the budget is spent, and return the steps taken, `(B,)`."""
        steps = torch.zeros_like(self.running, dtype=torch.long)
        for step in range(budget):
            if step % _STEPS_PER_SYNC == 0:
                if not self.running.any():
                    break
                self.support.reserve(_STEPS_PER_SYNC)
            steps += self.running
            self._step()
        return steps

    def _step(self) -> None:
        support, weights = self.support, self.weights
        target, residual = support.regress(self.y, support.gather(weights) * support.sign)
        ahead, norms = self.window.adjoint(residual), support.gather(self.norms)
        noise = limits.NOISE * _size(self.y, norms, target)

        excess, slack = dual_size(ahead, self.nonnegative) - weights, (weights - ahead.sign() * self.correlation).relu()
        free = ~(self._active() | self.barred)
        enters, index = _earliest(slack, slack + excess, free & (excess > noise * self.norms))
        overshoot, room = -support.sign * target, (support.sign * support.z).relu()
        leaves, slot = _earliest(room, room + overshoot, overshoot * norms > noise)

        time = torch.minimum(enters, leaves)
        arrived = self.running & time[:, 0].isinf()
        self.running = self.running & ~arrived
        time = torch.where(self.running[:, None], time, 0)
        self.correlation = self.correlation.lerp(ahead, time)
        support.z = torch.where(arrived[:, None], target * (target.abs() * norms > noise), support.z.lerp(target, time))
        leaving = self.running & (leaves <= enters)[:, 0]
        self._change_support(leaving, slot, self.running & ~leaving, index, ahead.gather(1, index).sign())

    def _change_support(self, leaving: Tensor, slot: Tensor, entering: Tensor, index: Tensor, sign: Tensor) -> None:
        """An entering column that lies in the span replaces the first coefficient that the trade drives to zero."""
        support, column = self.support, self._column(index)
        fit, distance = support.project(column)
        rate = sign * support.sign * fit
        matters = rate * support.gather(self.norms) > limits.PIVOT * self.norms.gather(1, index)
        amount, blocker = _earliest((support.sign * support.z).relu(), rate, matters)
        trading = entering & (distance == 0) & amount[:, 0].isfinite()
        value = torch.where(trading[:, None], amount * sign, 0)
        support.z = support.z - value * fit
        support.remove(leaving | trading, torch.where(trading[:, None], blocker, slot))
        refused = entering & ~self._insert(entering, index, column, sign, value)
        # A column with nothing to replace waits until the span has shrunk.
        self.barred &= ~(leaving | trading)[:, None]
        self.barred |= torch.zeros_like(self.barred).scatter(1, index, refused[:, None])

    def _insert(self, wanted: Tensor, index: Tensor, column: Tensor, sign: Tensor, value: Tensor) -> Tensor:
        keeps_sign = self.nonnegative or self.weights.gather(1, index) > 0
        return self.support.insert(wanted, index, column, sign * keeps_sign, value)

    def _column(self, index: Tensor) -> Tensor:
        return self.window(torch.zeros_like(self.weights).scatter(1, index, 1.0))

    def _active(self) -> Tensor:
        return self.support.scatter(self.support.used, self.weights) > 0


class Support:
    """Each sample keeps its columns in slots; an unused slot is zero in every field.

    `factor.mT @ factor` is the inverse of the Gram matrix. The factor is square and not triangular, so that adding
    and removing a column are both one rank-one update, with no sequential sweep.

    Attributes:
        used: Which slots hold a column, `(B, S)`.
        index: The column in each slot.
        sign: The sign that its coefficient must keep; zero if it may change.
        z: The coefficient at the current point of the path.
        columns: `(B, S, rows)`.
        factor: `(B, S, S)`.
    """

    def __init__(self, y: Tensor, rank: int) -> None:
        self.rank = rank
        self.used = y.new_zeros(len(y), 0, dtype=torch.bool)
        self.index = y.new_zeros(len(y), 0, dtype=torch.long)
        self.sign, self.z = y.new_zeros(len(y), 0), y.new_zeros(len(y), 0)
        self.columns, self.factor = y.new_zeros(len(y), 0, y.shape[1]), y.new_zeros(len(y), 0, 0)

    def reserve(self, more: int) -> None:
        """Make room for so many more columns in every sample. This waits for the device."""
        extra = min(int(self.used.sum(1).max()) + more, self.rank) - self.used.shape[1]
        if extra > 0:
            pad = functional.pad
            self.used, self.index = pad(self.used, (0, extra)), pad(self.index, (0, extra))
            self.sign, self.z = pad(self.sign, (0, extra)), pad(self.z, (0, extra))
            self.columns, self.factor = pad(self.columns, (0, 0, 0, extra)), pad(self.factor, (0, extra, 0, extra))

    def gather(self, values: Tensor) -> Tensor:
        """From one value a column `(B, K)` to one a slot."""
        return torch.where(self.used, values.gather(1, self.index), 0)

    def scatter(self, values: Tensor, like: Tensor) -> Tensor:
        """From one value a slot to one a column."""
        return torch.zeros_like(like).scatter_add(1, self.index, values.to(like.dtype))

    def combine(self, amounts: Tensor) -> Tensor:
        return (amounts[:, None] @ self.columns)[:, 0]

    def regress(self, vector: Tensor, bias: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Solve `columns @ leftover = bias` for `leftover = vector - fit @ columns`; return `fit` and `leftover`."""
        fit, leftover = torch.zeros_like(self.z), vector
        for _ in range(3):  # the later rounds mend what the factor has lost to rounding
            miss = (self.columns @ leftover[..., None])[..., 0] - bias
            fit = fit + (miss[:, None] @ self.factor.mT @ self.factor)[:, 0]
            leftover = vector - self.combine(fit)
        return fit, leftover

    def project(self, column: Tensor) -> tuple[Tensor, Tensor]:
        """The fit of a column by the active ones, and its distance from their span `(B,)`: zero if it lies in it."""
        fit, leftover = self.regress(column)
        outside = energy(leftover)
        return fit, outside.sqrt() * ((outside > limits.DEPENDENT * energy(column)) & ~self.used.all(1))

    def insert(self, wanted: Tensor, index: Tensor, column: Tensor, sign: Tensor, z: Tensor) -> Tensor:
        """Add a column where it is `wanted` `(B,)` and independent, and say where. The others are `(B, 1)`."""
        fit, distance = self.project(column)
        added = wanted & (distance > 0)
        slot = self._one_hot(self.used.byte().argmin(1, keepdim=True), added)
        unit = slot.to(fit.dtype)
        self.factor.addcmul_(unit[..., None], divide(unit - fit, distance[:, None])[:, None])
        self.columns.addcmul_(unit[..., None], column[:, None])
        self.used, self.index = self.used | slot, torch.where(slot, index, self.index)
        self.sign, self.z = torch.where(slot, sign, self.sign), torch.where(slot, z, self.z)
        return added

    def remove(self, wanted: Tensor, position: Tensor) -> None:
        """Reflect the factor's rows so that only one involves the slot at `position` `(B, 1)`, and drop that row."""
        slot = self._one_hot(position, wanted)
        normal = (self.factor @ slot.to(self.z.dtype)[..., None])[..., 0]
        normal = normal + slot * normal.norm(dim=1, keepdim=True).copysign(normal)
        scaled = divide(normal, energy(normal)[:, None])
        self.factor.addcmul_(scaled[..., None], normal[:, None] @ self.factor, value=-2)
        self.factor.masked_fill_(slot[..., None] | slot[:, None], 0)
        self.columns.masked_fill_(slot[..., None], 0)
        self.used, self.sign, self.z = self.used & ~slot, self.sign.masked_fill(slot, 0), self.z.masked_fill(slot, 0)

    def _one_hot(self, position: Tensor, wanted: Tensor) -> Tensor:
        return torch.zeros_like(self.used).scatter(1, position, wanted[:, None])


def pivoted(
    D: Tensor, y: Tensor, weights: Tensor, start: Tensor, known_rows: int, budget: int, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    """The same path in about twenty launches a step: its end `(B, K)`, and its steps `(B,)`.

    Each column, and `y`, has a norm of one or zero. Then `o = z + c` holds both a coefficient and its correlation:
    `z = soft(o, w)`. The optimality conditions read `G z + (o - z) = D^T y`, which is linear in `o` for as long as no
    entry crosses `-w` or `w`. One that does changes one column of that system: a rank-one update of its solution.
    It does not handle dependent columns. Where the end of a path fails its check, `_Path` takes over.
    """
    gram = D.mT @ D
    side = start.sign()
    residual = y - times(D, start)
    residual[:, known_rows:] = 0
    free = times(D.mT, residual) * (side == 0)
    free = torch.where(weights > 0, free, -free.abs() if nonnegative else 0)
    excess = (dual_size(free, nonnegative) / weights).nan_to_num(0.0).amax(1, True).clamp(min=1)
    point = torch.where(side == 0, free / excess, start)
    tableau = _Tableau(gram, times(D.mT, y), weights, side, point + _subgradient(weights, side), nonnegative)
    steps, stable = y.new_ones(len(y), dtype=torch.long), y.new_ones(len(y), dtype=torch.bool)
    for _ in range(0, budget, _STEPS_PER_SYNC):
        pivots = torch.cat([tableau.step() for _ in range(_STEPS_PER_SYNC)], 1).abs()
        moved, stable = pivots < torch.inf, stable & ~(pivots < _LEAST_PIVOT).any(1)
        steps += moved.sum(1)
        if not (moved[:, -1] & stable).any():
            break
    z = _solution(D, gram, y, weights, tableau.region[:, 0, :, 0] - 1)
    return torch.where(stable[:, None], z, torch.nan), steps


def dual_size(correlation: Tensor, nonnegative: bool) -> Tensor:
    """A column enters when this passes its weight."""
    return correlation if nonnegative else correlation.abs()


class _Tableau:
    """Where each entry of `o` would end if none crossed (`target`), and how that answers to a crossing.

    `rows` holds `J^-1 (G - I)`, for the present system `J`, and in a last column the step that remains to the target.
    """

    def __init__(
        self, gram: Tensor, correlation: Tensor, weights: Tensor, side: Tensor, point: Tensor, nonnegative: bool
    ) -> None:
        identity = torch.eye(gram.shape[2], dtype=gram.dtype, device=gram.device)
        coupling = (gram - identity).expand(len(side), -1, -1)
        system = torch.addcmul(identity, coupling, side.abs()[:, None])
        known = correlation + times(coupling, _subgradient(weights, side))
        self.rows = torch.linalg.solve_ex(system, torch.cat([coupling, known[..., None]], 2)).result
        self.target, self.remaining = self.rows[..., -1].clone(), self.rows[..., -1]
        self.remaining -= point
        # For an entry below, between and above its thresholds: its two limits, and what a crossing does to `J`.
        far, one = torch.full_like(weights, torch.inf), torch.ones_like(weights)
        edge = weights if nonnegative else torch.where(weights > 0, weights, -far)  # a free one may change its sign
        fields = -far, -far if nonnegative else -weights, edge, -edge, weights, far, -one, one, -one
        self.regions = torch.stack(fields, 2).unflatten(2, (3, 3)).transpose(1, 2)
        self.region = (side.long() + 1)[:, None, :, None]

    def step(self) -> Tensor:
        """Go to the next crossing, and return its pivot `(B, 1)`, which is not finite for a path that has arrived."""
        batch, size, width = self.rows.shape
        low, high, turn = self.regions.gather(3, self.region.expand(-1, 3, -1, -1))[..., 0].unbind(1)
        excess = functional.hardshrink(self.target - self.target.clamp(low, high), _UPDATE_ROUNDING)
        left, index = (excess / self.remaining).nan_to_num_(0.0, 1.0, 0.0).max(1, keepdim=True)
        self.remaining *= left
        excess = excess.gather(1, index)
        direction = excess.sign()
        self.region[:, 0, :, 0].scatter_add_(1, index, direction.long())
        row = self.rows.gather(1, index[..., None].expand(batch, 1, width))
        column = self.rows.gather(2, index[..., None].expand(batch, size, 1))[..., 0]
        pivot = (turn + column).gather(1, index) / direction.abs()
        column = (column / pivot).nan_to_num_(0.0)
        self.rows.addcmul_(column[..., None], row, value=-1)
        self.target.addcmul_(column, excess, value=-1)
        return pivot


def _solution(D: Tensor, gram: Tensor, y: Tensor, weights: Tensor, side: Tensor) -> Tensor:
    """The minimiser on a support with given signs, from the data alone. NaN if its columns are dependent."""
    active, subgradient = side != 0, _subgradient(weights, side)
    system = gram * (active[:, None] & active[..., None]) + torch.diag_embed(~active)
    factor, failed = torch.linalg.cholesky_ex(system)
    z = torch.zeros_like(weights)
    for _ in range(1 + _REFINEMENTS):
        miss = (times(D.mT, y - times(D, z)) - subgradient) * active
        z = z + solve_factored(factor, miss[..., None])[..., 0]
    independent = (failed == 0) & (factor.diagonal(dim1=1, dim2=2).amin(1) > limits.DEPENDENT**0.5)
    size = z.abs()
    return torch.where(independent[:, None], z * (size > limits.NOISE * (1 + size.sum(1, keepdim=True))), torch.nan)


def _subgradient(weights: Tensor, side: Tensor) -> Tensor:
    """The correlations of the support. A weight off it may be infinite."""
    return torch.where(side != 0, weights * side, 0)
