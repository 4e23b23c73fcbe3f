"""Filters that look for few coefficients in a basis."""

from torch import Tensor

from torch_sparse_kf.filters.contract import checks
from torch_sparse_kf.filters.contract.filter import Filter, S
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.transforms.base import Transform
from torch_sparse_kf.operators.transforms.basis import Basis
from torch_sparse_kf.solvers.penalties import L1, NonNegative, Penalty

_NON_NEGATIVE = NonNegative()


class SparseFilter(Filter[S]):
    """A `Filter` with a `basis`, which a subclass sets. It warns when it is given a picture but no basis for it.

    Args:
        dynamics: As for `Filter`.
    """

    basis: Basis
    image_basis = "wavelet"

    def _constrained(self, penalty: Penalty, W: Transform) -> Penalty:
        """Where the coefficients are the signal, `nonnegative` is solved for and not clipped to."""
        return _NON_NEGATIVE if self.nonnegative and type(penalty) is L1 and W.properties.identity else penalty

    def _verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        fits, sound = super()._verdict(x, y, A)
        if x.ndim > 2 and A.properties.linear and self.basis.is_default:
            return fits, sound & ~checks.needs_basis(x.detach(), y.detach(), A)
        return fits, sound

    def _checked_state(self, state: S | Tensor | None, y: Tensor, A: Operator) -> S:
        """States of format 1, which have no `fits`, hold coefficients of a padded basis where this one stretches."""
        checked = super()._checked_state(state, y, A)
        is_old = isinstance(state, State) and state.fits is None and state.frame
        if is_old and self.basis.transform is None and self.basis(A.in_shape).is_stretched:
            return self.start(checked.x, A).replace(frame=checked.frame, memory=checked.memory)
        return checked
