"""Seeded inputs that several test modules share."""

import contextlib

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def measure(A, x):
    """The noiseless measurements (B, T, M) of a sequence (B, T, *shape)."""
    return torch.stack([A.at(t)(frame) for t, frame in enumerate(x.unbind(1))], 1)


def sparse_sequence(batch=3, frames=4, rows=12, size=20, dtype=torch.float64, seed=0):
    """A slowly changing 3-sparse x (B, T, N), with its y and A (B, T, M, N)."""
    support = randn(batch, 1, size, seed=seed).argsort(-1) < 3
    x = support * (
        randn(batch, 1, size, dtype=dtype, seed=seed + 1).sgn() + 0.05 * randn(batch, frames, size, dtype=dtype)
    )
    A = randn(batch, frames, rows, size, dtype=dtype, seed=seed + 2) / rows**0.5
    return x, (A @ x[..., None])[..., 0] + 0.01 * randn(batch, frames, rows, dtype=dtype, seed=seed + 3), A


def squared_relative_error(estimate, truth):
    """The NMSE of all samples together. A bound of 1e-2 allows an error of 10 %."""
    return float((estimate - truth).detach().abs().square().sum() / truth.abs().square().sum())


@contextlib.contextmanager
def fake_cuda():
    """Within this block "cuda" tensors have shapes and no values."""
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        try:
            torch.empty(1, device="cuda")[None]
        except RuntimeError:
            pytest.skip("this torch needs a CUDA driver even for fake tensors")
        yield
