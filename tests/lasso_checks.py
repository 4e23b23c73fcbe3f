"""Judges of lasso solutions that share no code with the solvers."""

import contextlib
from unittest import mock

import pytest
import torch
from sklearn.linear_model import lars_path

from torch_sparse_kf._kernels.dispatch import torch_only


@contextlib.contextmanager
def without_tableaus():
    """The torch path of problems that are too large to pivot."""
    with torch_only(), mock.patch("torch_sparse_kf.solvers.homotopy_path.active_set._LARGEST_TABLEAUS", 0):
        yield


PATHS = {"kernel": contextlib.nullcontext, "torch": torch_only, "torch, large": without_tableaus}
every_path = pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)


def violation(A, y, lam, z):
    """The worst breach of the optimality conditions in each column, `(B, N)`."""
    correlation = (A.mT @ (y[..., None] - A @ z[..., None]))[..., 0]
    return torch.where(z == 0, correlation.abs() - lam, (correlation - lam * z.sign()).abs())


def lars(A, y, lam):
    """scikit-learn's solution of one problem, and its number of steps."""
    options = {"method": "lasso", "max_iter": 10_000, "return_path": False, "return_n_iter": True}
    *_, z, steps = lars_path(A.numpy(), y.numpy(), alpha_min=lam / len(y), **options)
    return torch.from_numpy(z), steps
