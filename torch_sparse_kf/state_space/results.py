"""What a `StateSpace` returns. Each tensor has a batch axis first if the series had one."""

import statistics
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_sparse_kf._tensors import root


@dataclass(frozen=True)
class Posterior:
    """Gaussian beliefs about the states at `T` times, and about a reading at each.

    Attributes:
        x: The states' means, `(T, N)`.
        covariance: `(T, N, N)`.
        y: The readings' means `A x`, `(T, M)`, also where they are missing.
        y_std: The deviation of a new reading about that, its noise included, `(T, M)`.
        weights: Under heavy tails, each reading's weight `(T, M)`: about one as a rule, and near zero for an outlier.
        index: That of a pandas series, or `None`.

    Examples:
        >>> from torch_sparse_kf import StateSpace
        >>> low, high = StateSpace(1.0, 1.0, 0.0, 1.0).forecast([4.0, 6.0], steps=1).interval(0.95)
        >>> round(low.item(), 1), round(high.item(), 1)
        (2.6, 7.4)
    """

    x: Tensor
    covariance: Tensor
    y: Tensor
    y_std: Tensor
    weights: Tensor | None = None
    index: Any = None

    @property
    def std(self) -> Tensor:
        """The deviation of each entry of `x`, `(T, N)`."""
        return root(self.covariance.diagonal(dim1=-2, dim2=-1))

    def interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends `(T, M)` between which a new reading falls with this `probability`."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, got {probability}")
        reach = statistics.NormalDist().inv_cdf((1 + probability) / 2) * self.y_std
        return self.y - reach, self.y + reach

    def to_frame(self) -> Any:
        """One series as a pandas frame, with the columns `x0`, `std0`, `y0`, `y_std0` and so on."""
        import pandas

        if self.x.ndim == 3:
            raise ValueError("a frame holds one series, and this is a batch")
        parts = {name: getattr(self, name).numpy(force=True) for name in ("x", "std", "y", "y_std")}
        columns = {f"{name}{i}": column for name, part in parts.items() for i, column in enumerate(part.T)}
        return pandas.DataFrame(columns, index=self.index)
