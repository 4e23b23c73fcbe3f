"""The homotopy, batched in torch.

`z` minimises `1/2 |y - D z|^2 + sum_j w_j |z_j|` exactly when its correlations `c = D^T (y - D z)` equal
`w_j sign(z_j)` on its support and lie within `w_j` elsewhere. Any start with independent columns is therefore the
solution of some problem with an added linear term: choose correlations that meet those conditions, and let the term
make up the difference. Fading the term out moves `z` and `c` along straight lines, each toward the target at which
the path would end if the support stayed as it is, until a coefficient reaches zero or a correlation its bound.

From zero this is the lasso path. From a window's previous solution, with the correlations of the old rows, it is the
update of Asif, Charles, Romberg and Rozell. The end is computed from the data, so errors do not add up along the
path. A non-negative problem differs only in having no lower bound on the correlations.

This form does not handle dependent columns, nor ties on which a path cycles. The end of each path is checked against
the conditions, and the solver hands those that fail to the compiled form, which handles both.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels import homotopy_limits as limits
from torch_sparse_kf._linalg import solve_factored
from torch_sparse_kf.operators.trajectory import Window
from torch_sparse_kf.solvers.bayesian.evidence import times

_STEPS_PER_SYNC = 8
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
    D, y_norm = window.matrix(y), y.norm(dim=1, keepdim=True)
    lengths, unit = (torch.where(norm > 0, norm, 1) for norm in (D.norm(dim=1), y_norm))
    scaled = D / lengths[:, None], y / unit, weights / (lengths * unit), start * lengths / unit
    z, steps = _pivoted(*scaled, known_rows, nonnegative)
    z = z * unit / lengths

    squares = [None if part is None else part.square() for part in (window.transitions, window.synthesis)]
    norms = Window(window.rows.square(), *squares).adjoint(torch.ones_like(y)).sqrt()
    residual = y - window(z)
    correlation = window.adjoint(residual)
    excess = _dual_size(correlation, nonnegative) - weights
    violation = torch.where(z == 0, excess, (correlation - weights * z.sign()).abs())
    violation = violation.masked_fill(z < 0, torch.inf) if nonnegative else violation
    size = (y_norm + (norms * z.abs()).sum(1, keepdim=True)).minimum(limits.LARGEST_SIZE * y_norm)
    return End(z, steps, (violation <= limits.OPTIMAL * size * norms).all(1), residual, correlation, norms)


def _pivoted(
    D: Tensor, y: Tensor, weights: Tensor, start: Tensor, known_rows: int, nonnegative: bool
) -> tuple[Tensor, Tensor]:
    """The path in about twenty launches a step: its end `(B, K)`, and its steps `(B,)`.

    Each column, and `y`, has a norm of one or zero. Then `o = z + c` holds both a coefficient and its correlation:
    `z = soft(o, w)`. The optimality conditions read `G z + (o - z) = D^T y`, which is linear in `o` for as long as no
    entry crosses `-w` or `w`. One that does changes one column of that system: a rank-one update of its solution.
    """
    gram = D.mT @ D
    side = start.sign()
    residual = y - times(D, start)
    residual[:, known_rows:] = 0
    free = times(D.mT, residual) * (side == 0)
    free = torch.where(weights > 0, free, -free.abs() if nonnegative else 0)
    excess = (_dual_size(free, nonnegative) / weights).nan_to_num(0.0).amax(1, True).clamp(min=1)
    point = torch.where(side == 0, free / excess, start)
    tableau = _Tableau(gram, times(D.mT, y), weights, side, point + _subgradient(weights, side), nonnegative)
    steps, stable = y.new_ones(len(y), dtype=torch.long), y.new_ones(len(y), dtype=torch.bool)
    for _ in range(0, limits.STEPS_PER_RANK * min(D.shape[1:]) + limits.SPARE_STEPS, _STEPS_PER_SYNC):
        pivots = torch.cat([tableau.step() for _ in range(_STEPS_PER_SYNC)], 1).abs()
        moved, stable = pivots < torch.inf, stable & ~(pivots < _LEAST_PIVOT).any(1)
        steps += moved.sum(1)
        if not (moved[:, -1] & stable).any():
            break
    z = _solution(D, gram, y, weights, tableau.region[:, 0, :, 0] - 1)
    return torch.where(stable[:, None], z, torch.nan), steps


def _dual_size(correlation: Tensor, nonnegative: bool) -> Tensor:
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
