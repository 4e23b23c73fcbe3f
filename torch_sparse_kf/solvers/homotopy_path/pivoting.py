"""The homotopy of `active_set.py` in about twenty launches a step, for problems whose Gram matrices fit the device.

With unit columns, `o = z + c` holds both a coefficient and its correlation: `z = soft(o, w)`. The optimality conditions
read `G z + (o - z) = D^T y`, which is linear in `o` for as long as no entry crosses `-w` or `w`. One that does changes
one column of that system, and so is one rank-one update of its solution.

It does not handle dependent columns. Where the end of a path fails its check, `active_set.py` takes over.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels.homotopy_limits import DEPENDENT, NOISE
from torch_sparse_kf._linalg import solve_factored
from torch_sparse_kf.solvers.bayesian.posterior import times

_STEPS_PER_SYNC = 8
_UNNOTICED = 1e-11  # of |y|: the updates' own rounding, by which an entry may seem to cross
_LEAST_PIVOT = 1e-10  # an entering column's share outside the support's span; less may be rounding
_REFINEMENTS = 2


def pivoted(
    D: Tensor, y: Tensor, weights: Tensor, start: Tensor, known_rows: int, budget: int, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    """The end of each path `(B, K)`, and its steps `(B,)`. Each column, and `y`, has a norm of one or zero."""
    gram = D.mT @ D
    side = start.sign()
    residual = y - times(D, start)
    residual[:, known_rows:] = 0
    free = times(D.mT, residual) * (side == 0)
    free = torch.where(weights > 0, free, -free.abs() if nonnegative else 0)
    excess = (dual_size(free, nonnegative) / weights).nan_to_num(0.0).amax(1, True).clamp(min=1)
    point = torch.where(side == 0, free / excess, start)
    tableau = _Tableau(gram, times(D.mT, y), weights, side, point + _subgradient(weights, side), nonnegative)
    steps, sound = y.new_ones(len(y), dtype=torch.long), y.new_ones(len(y), dtype=torch.bool)
    for _ in range(0, budget, _STEPS_PER_SYNC):
        pivots = torch.cat([tableau.step() for _ in range(_STEPS_PER_SYNC)], 1).abs()
        moved, sound = pivots < torch.inf, sound & ~(pivots < _LEAST_PIVOT).any(1)
        steps += moved.sum(1)
        if not (moved[:, -1] & sound).any():
            break
    z = _solution(D, gram, y, weights, tableau.region[:, 0, :, 0] - 1)
    return torch.where(sound[:, None], z, torch.nan), steps


def dual_size(correlation: Tensor, nonnegative: bool) -> Tensor:
    """A column enters when this passes its weight."""
    return correlation if nonnegative else correlation.abs()


class _Tableau:
    """Where each entry of `o` would end if none crossed (`target`), and how that answers to a crossing.

    `rows` holds `J^-1 (G - I)`, for the present system `J`, and in a last column the way that is left to the target.
    """

    def __init__(
        self, gram: Tensor, correlation: Tensor, weights: Tensor, side: Tensor, point: Tensor, nonnegative: bool
    ) -> None:
        identity = torch.eye(gram.shape[2], dtype=gram.dtype, device=gram.device)
        coupling = (gram - identity).expand(len(side), -1, -1)
        system = torch.addcmul(identity, coupling, side.abs()[:, None])
        known = correlation + times(coupling, _subgradient(weights, side))
        self.rows = torch.linalg.solve_ex(system, torch.cat([coupling, known[..., None]], 2)).result
        self.target, self.way = self.rows[..., -1].clone(), self.rows[..., -1]
        self.way -= point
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
        excess = functional.hardshrink(self.target - self.target.clamp(low, high), _UNNOTICED)
        left, index = (excess / self.way).nan_to_num_(0.0, 1.0, 0.0).max(1, keepdim=True)
        self.way *= left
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
    independent = (failed == 0) & (factor.diagonal(dim1=1, dim2=2).amin(1) > DEPENDENT**0.5)
    size = z.abs()
    return torch.where(independent[:, None], z * (size > NOISE * (1 + size.sum(1, keepdim=True))), torch.nan)


def _subgradient(weights: Tensor, side: Tensor) -> Tensor:
    """The correlations of the support. A weight off it may be infinite."""
    return torch.where(side != 0, weights * side, 0)
