"""Dynamics that follow the optical flow."""

from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf.dynamics.base import Dynamics
from torch_sparse_kf.dynamics.flow import flow_step, local_mean, resized, shrunk, warp, warp_signal

__all__ = ["MotionCompensation", "flow_step", "local_mean", "resized", "shrunk", "warp"]


class MotionCompensation(Dynamics):
    """Predicts by optical flow, with no training: `prediction(r) = x_{t-1}(r + flow(r))`, for images `(B, H, W)`.

    The flow from the last two estimates is assumed to go on. `RWL1DF` then corrects it between reweightings, against
    its provisional estimate of the new frame. Complex images follow the flow of their modulus.

    Args:
        levels: Pyramid levels; motion of up to about `2^levels` pixels a frame is found.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(basis="dual-tree", dynamics=MotionCompensation())
    """

    reversible = True

    def __init__(self, levels: int = 3) -> None:
        super().__init__()
        check_count("levels", levels)
        self.levels = levels

    def initial_memory(self, x: Tensor) -> Tensor:
        if x.ndim != 3:
            raise ValueError(f"motion compensation needs images (B, H, W), got {tuple(x.shape)}; give A a shape")
        return x

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor]:
        assert memory is not None
        return self._moved(x, memory, x), x

    def refine(self, prediction: Tensor, memory: Tensor | None, estimate: Tensor) -> Tensor:
        assert memory is not None
        return self._moved(memory, memory, estimate)

    def _moved(self, image: Tensor, source: Tensor, target: Tensor) -> Tensor:
        """`image`, moved as `source` must be to become `target`."""
        source, target = (part.abs()[:, None] if part.is_complex() else part[:, None] for part in (source, target))
        flow = flow_step(source, target, self.levels - 1)
        for level in (*reversed(range(self.levels - 1)), 0):
            step = flow_step(warp(source, flow, "bilinear"), target, level)
            flow = resized(flow, step) + step
        return warp_signal(image, flow)
