"""Dynamics with several past frames."""

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._tensors import check_tensor
from torch_sparse_kf.dynamics.base import Dynamics


class Autoregression(Dynamics):
    """`prediction_t = offset + F_1 x_{t-1} + ... + F_P x_{t-P}`, for signals `(B, *shape)` of `N` entries.

    The memory holds the `P - 1` frames before the last, which at the start all equal the first mean. A Kalman filter
    is exact under these dynamics.

    Args:
        matrices: `(P, N, N)`, with `F_1` first. Pass an `nn.Parameter` to learn them.
        offset: `(N,)`, or `None` for zero.

    Examples:
        >>> constant_velocity = Autoregression(torch.tensor([[[2.0]], [[-1.0]]]))
        >>> constant_velocity(torch.tensor([[3.0]]), torch.tensor([[[2.0]]]), 1)[0]
        tensor([[4.]])
    """

    matrices: Tensor
    offset: Tensor | None

    def __init__(self, matrices: Tensor, offset: Tensor | None = None) -> None:
        super().__init__()
        if check_tensor("matrices", matrices).ndim != 3 or matrices.shape[1] != matrices.shape[2] or not len(matrices):
            raise ValueError(f"matrices must have shape (P, N, N), got {tuple(matrices.shape)}")
        if offset is not None and check_tensor("offset", offset).shape != matrices.shape[2:]:
            raise ValueError(f"offset must have shape ({matrices.shape[2]},), got {tuple(offset.shape)}")
        for name, value in {"matrices": matrices, "offset": offset}.items():
            if value is not None:
                check_finite(name, value.detach())
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value, persistent=False)

    def initial_memory(self, x: Tensor) -> Tensor | None:
        order, size = self.matrices.shape[:2]
        if x[0].numel() != size:
            raise ValueError(f"dynamics act on {size} entries, but the signal has {x[0].numel()}")
        if self.matrices.is_complex() and not x.is_complex():
            raise ValueError("dynamics made a real signal complex; pass a complex y to track a complex signal")
        return None if order == 1 else x.flatten(1)[:, None].repeat(1, order - 1, 1)

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        last = x.flatten(1)[:, None]
        past = last if memory is None else torch.cat([last, memory], 1)
        prediction = torch.einsum("pij,bpj->bi", self.matrices.to(x), past)
        prediction = prediction if self.offset is None else prediction + self.offset.to(x)
        return prediction.reshape(x.shape), None if memory is None else past[:, :-1]

    def jacobian(self, x: Tensor, memory: Tensor | None, frame: int) -> Tensor:
        return self.matrices[:1].to(x)
