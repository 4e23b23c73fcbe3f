"""The state of `TVWindow`. It holds its frames' operators, since an operator may be any function, with no tensors."""

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._files import PathLike
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.batching import joined, samples_of
from torch_sparse_kf.operators.saving import check_rebuilt, serialise_operators
from torch_sparse_kf.state import State, picked

Case = tuple[int, bool]
"""How many of the window's frames are a sample's own, and whether its operator is ill-conditioned."""


class TVState(State):
    """The last `P` frames, oldest first; `P` grows to `window`. Times `T` are `P`, or `P K` for snapshots."""

    frames: Tensor  # the frame before the window, and then those in it, given all measurements, (B, 1 + P, *shape)
    drift: Tensor  # what the dynamics and the control added to each prediction, (B, P, *shape)
    y: Tensor  # NaN where missing, and padded to the most that a frame has had, (B, P, M)
    backprojections: Tensor  # each A^H y, (B, P, *shape)
    dual: Tensor  # of the differences, (B, T, 3, C, H, W); this and the next two warm-start the solver
    pulls: Tensor  # the dual variable of each frame's data term, (B, P, *shape)
    multipliers: Tensor  # of the measurements, (B, P, M), or (B, P, 0) if none are needed
    subframes: bool  # whether the signal's first axis is time
    planes: str | None = None  # or else "depth", or "channels", whose `dual` is that of their DCT
    ill_conditioned: bool = False  # whether the first frame's operator was
    mixed: Sequence[Case] | None = None  # each sample's, if they differ; a short window is led by zeros
    operators: tuple[Operator, ...] | None = None  # of the P frames; None from loading until the next frame
    layouts: list[dict[str, Any]] | None = None  # meanwhile, the sizes of each operator
    entries: dict[str, Tensor] | None = None  # and their tensors
    zero_padded = ("y", "multipliers")

    def save(self, path: PathLike) -> None:
        layouts, entries = (
            (self.layouts, self.entries) if self.operators is None else serialise_operators(self.operators)
        )
        State.save(self.replace(operators=None, layouts=layouts, entries=entries), path)

    def cases(self) -> list[Case]:
        return [(own, ill) for own, ill in self.mixed or [(self.y.shape[1], self.ill_conditioned)] * len(self.x)]

    def with_cases(self, cases: Sequence[Case]) -> Self:
        state = self.of_length(max(own for own, _ in cases))
        return state.replace(ill_conditioned=cases[0][1], mixed=tuple(cases) if len(set(cases)) > 1 else None)

    def of_length(self, length: int) -> Self:
        """With that many frames: the oldest are dropped, or zeros come before them."""
        if not (more := length - self.y.shape[1]):
            return self
        counts = dict.fromkeys(("frames", "drift", "y", "backprojections", "pulls", "multipliers"), more)
        counts["dual"] = more * (self.x.shape[1] if self.subframes else 1)
        fields = {name: _lengthened(getattr(self, name), count) for name, count in counts.items()}
        operators = self.operators and (self.operators[:1] * more + self.operators)[-length:]
        return self.replace(**fields, operators=operators, layouts=self.layouts and self.layouts[-length:])

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Self:
        samples, cases = picked(index, len(self.x)), self.cases()
        operators = self.operators and tuple(samples_of(A, samples) for A in self.operators)
        return super().__getitem__(samples).replace(operators=operators).with_cases([cases[b] for b in samples])

    def _followed_by(self, others: Sequence[Self]) -> Self:
        check_rebuilt([state.layouts for state in (self, *others)])
        cases = [case for state in (self, *others) for case in state.cases()]
        states = [state.of_length(max(cases)[0]) for state in (self, *others)]
        by_frame, batches = (
            zip(*(state.operators or () for state in states), strict=True),
            [len(state.x) for state in states],
        )
        first, *rest = (state.replace(operators=None, mixed=None, ill_conditioned=False) for state in states)
        operators = tuple(joined(each, batches) for each in by_frame)
        return State._followed_by(first, rest).replace(operators=operators).with_cases(cases)


def _lengthened(window: Tensor, count: int) -> Tensor:
    return functional.pad(window, (0, 0) * (window.ndim - 2) + (count, 0))
