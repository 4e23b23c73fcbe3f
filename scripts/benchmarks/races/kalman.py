"""The batched Kalman filter against torch-kf: 64 unknowns, 32 measurements, 256 samples, float32."""

from collections.abc import Iterator

import torch
import torch_kf
from torch import Tensor

from races import Race
from torch_sparse_kf import KalmanFilter, Tracker

N, M, BATCH, FRAMES = 64, 32, 256, 20
PROCESS_VAR, NOISE_VAR = 0.01, 0.01


def races(device: str | torch.device) -> Iterator[Race]:
    yield _race("Kalman filter, a matrix and a covariance for each sample", device, matrices=BATCH)
    yield _race("Kalman filter, one shared matrix and covariance", device, matrices=1)


def _race(name: str, device: str | torch.device, matrices: int) -> Race:
    generator = torch.Generator().manual_seed(0)
    F = (0.98 * torch.linalg.qr(torch.randn(N, N, generator=generator)).Q).contiguous().to(device)
    A = (torch.randn(matrices, M, N, generator=generator) / M**0.5).to(device)
    y = torch.randn(BATCH, FRAMES, M, generator=generator).to(device)
    tracker = Tracker(KalmanFilter(PROCESS_VAR, NOISE_VAR, initial_var=1.0, dynamics=F))

    # torch-kf gets its data in its own layout beforehand, and is spared the NaN checks of its `filter` method.
    vectors = y.permute(1, 0, 2)[..., None].contiguous()
    peers = {
        "torch-kf": lambda: _torch_kf(F, A.squeeze(0), vectors)[..., 0].transpose(0, 1),
        "torch-kf, inv_t": lambda: _torch_kf(F, A.squeeze(0), vectors, inv_t=True)[..., 0].transpose(0, 1),
    }
    if matrices == 1:
        # Its products also go through with the samples as the columns of one mean, which is its fastest form.
        columns = y.permute(1, 2, 0).contiguous()
        peers["torch-kf, samples as columns"] = lambda: _torch_kf(F, A[0], columns).permute(2, 0, 1)
    exact = _torch_kf(F.double(), A.squeeze(0).double(), vectors.double())[..., 0].transpose(0, 1)
    return Race(
        name=name,
        ours=lambda: tracker(y, A[:, None]).x,
        peers=peers,
        error=lambda x: float((x - exact).norm() / exact.norm()),
        tolerance=1e-3,
    )


def _torch_kf(F: Tensor, A: Tensor, frames: Tensor, *, inv_t: bool = False) -> Tensor:
    """Every frame's mean. One covariance serves the whole batch for as long as broadcasting lets it."""
    identity = torch.eye(N, dtype=F.dtype, device=F.device)
    kalman = torch_kf.KalmanFilter(F, A, PROCESS_VAR * identity, NOISE_VAR * identity[:M, :M], inv_t=inv_t)
    state = torch_kf.GaussianState(F.new_zeros(*frames.shape[1:-2], N, frames.shape[-1]), identity)
    means = []
    for frame in frames:
        state = kalman.update(kalman.predict(state), frame)
        means.append(state.mean)
    return torch.stack(means)
