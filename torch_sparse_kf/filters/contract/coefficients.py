"""Dynamics act on signals `x = W z`; these carry them over to the coefficients `z`."""

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_memory
from torch_sparse_kf.dynamics.base import Dynamics, is_static
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.transforms.base import Transform


def sensing(A: Operator, W: Transform) -> Operator:
    """The map from coefficients to measurements."""
    return A if W.properties.identity else A @ W


def follow(z: Tensor, before: Tensor, after: Tensor, W: Transform) -> Tensor:
    """Coefficients for the signal `after`, given those of `before`. A redundant frame keeps what it can of `z`."""
    return after.flatten(1) if W.properties.identity else z + W.adjoint(after - before)


def coefficient_jacobian(dynamics: Dynamics, state: State, W: Transform) -> Tensor | None:
    """The derivative of `follow` along the dynamics, `(B, K, K)` or `(1, K, K)`; `None` stands for the identity."""
    if is_static(dynamics):
        return None
    advice = "use a matrix-free filter such as RWL1DF (rwl1-df)"
    check_memory("the Jacobian of the dynamics", 4 * len(state.x) * W.in_size**2, state.x, advice)
    jacobian = dynamics.jacobian(state.x, state.memory, state.frame)
    if jacobian is None or W.properties.identity:
        return jacobian
    atoms = W.matrix(state.x).to(jacobian.dtype)
    return torch.eye(W.in_size, dtype=atoms.dtype, device=atoms.device) + atoms.mH @ (jacobian @ atoms - atoms)
