"""What is believed of the coefficients: l1, non-negative, groups, or a denoiser."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._kernels.dispatch import wants_gradient
from torch_sparse_kf._networks import takes_sigma, through_network
from torch_sparse_kf._tensors import divide, root, squared
from torch_sparse_kf.operators.transforms.base import Transform

REAL_ONLY = "nonnegative is for real signals, but y or A is complex"


class Penalty(nn.Module):
    """A regulariser `g(z)` on the coefficients `(B, K)` of `x = W z`. A subclass needs only `prox`.

    Solvers and l1 filters supply the weights, which broadcast to `(B, K)`. Gradients reach a penalty's parameters.

    Examples:
        >>> from torch_sparse_kf.solvers import fista
        >>> class Box(Penalty):
        ...     def prox(self, z, thresholds, W):
        ...         return z.clamp(-1, 1)
        >>> fista(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=0.0, penalty=Box()).z.round(decimals=2)
        tensor([[1.0000, 0.5000]])
    """

    convex: bool = False
    """Set where `prox` is that of a convex `g`. Gradients through a converged solve then come sooner."""
    separable: bool = False
    """Set where `prox` treats each coefficient alone. The l1 form of `BPDNDF` needs this, and `convex`."""

    def prox(self, z: Tensor, thresholds: Tensor, W: Transform) -> Tensor:
        """The proximal step: the `v` that minimises `1/2 |v - z|^2 + g(v)`, with `thresholds` as the weights of `g`."""
        raise NotImplementedError(f"{type(self).__name__} must define prox")

    def value(self, z: Tensor, weights: Tensor, W: Transform) -> Tensor:
        """`g(z)`, `(B,)`. Only `Problem.objective` needs it."""
        raise NotImplementedError(f"{type(self).__name__} defines no value, so its problem has no objective")

    def magnitude(self, z: Tensor, W: Transform) -> Tensor:
        """The size of each coefficient, `(B, K)`, from which the reweighted filters set their weights."""
        return W.magnitude(z)


class Norm(Penalty):
    """`sum_i size(weights)_i size(z)_i`. It bounds the correlations at the optimum, which gives a duality gap."""

    convex = True

    def value(self, z: Tensor, weights: Tensor, W: Transform) -> Tensor:
        return (self._size(weights, W) * self._size(z, W)).sum(1)

    def _size(self, z: Tensor, W: Transform) -> Tensor:
        return z.abs()

    def _dual_size(self, correlation: Tensor, W: Transform) -> Tensor:
        """What the optimum keeps at or below the size of the weights."""
        return self._size(correlation, W)


class L1(Norm):
    """The lasso's `sum_i w_i |z_i|`, real or complex. It is the default everywhere.

    Examples:
        >>> L1().prox(torch.tensor([[-3.0, 0.5]]), torch.ones(1, 1), None)
        tensor([[-2.,  0.]])
    """

    separable = True

    def prox(self, z: Tensor, thresholds: Tensor, W: Transform) -> Tensor:
        return soft_thresholding(thresholds)(z)


class NonNegative(Norm):
    """The non-negative lasso's `sum_i w_i z_i`, with every `z_i >= 0`. It is for real coefficients.

    Examples:
        >>> NonNegative().prox(torch.tensor([[-3.0, 1.5]]), torch.ones(1, 1), None)
        tensor([[0.0000, 0.5000]])
    """

    separable = True

    def prox(self, z: Tensor, thresholds: Tensor, W: Transform) -> Tensor:
        if z.is_complex():
            raise ValueError(REAL_ONLY)
        return torch.relu(z - thresholds)

    def value(self, z: Tensor, weights: Tensor, W: Transform) -> Tensor:
        return torch.where((z < 0).any(1), math.inf, super().value(z, weights, W))

    def _dual_size(self, correlation: Tensor, W: Transform) -> Tensor:
        return correlation.relu()


class GroupL1(Norm):
    """The group lasso's `sum_g |w_g|_2 |z_g|_2`, real or complex: the coefficients of a group are zero together.

    With one weight `lam`, a group of `n` coefficients costs `lam sqrt(n) |z_g|_2`, as in Yuan and Lin (2006).

    Args:
        groups: "channels" shares the support along the signal's first axis, as in joint sparsity or the multi-task
            lasso. A number makes blocks of so many neighbouring coefficients. A tensor `(K,)` gives each one's group.

    Examples:
        >>> GroupL1(2).prox(torch.tensor([[7.0, 1.0, 0.5, 0.5]]), torch.ones(1, 1), None)
        tensor([[5.6000, 0.8000, 0.0000, 0.0000]])
    """

    labels: Tensor
    counts: Tensor

    def __init__(self, groups: Literal["channels"] | int | Tensor = "channels") -> None:
        super().__init__()
        self.arguments = dict(groups=groups)
        self.groups = None if isinstance(groups, Tensor) else groups
        if isinstance(groups, Tensor):
            if groups.ndim != 1 or groups.is_floating_point() or groups.is_complex():
                raise ValueError(f"groups must hold an integer for each coefficient, got {groups.dtype} {groups.shape}")
            _, labels, counts = groups.unique(return_inverse=True, return_counts=True)
            self.register_buffer("labels", labels, persistent=False)
            self.register_buffer("counts", counts, persistent=False)
        elif groups != "channels":
            check_count('groups, unless it is "channels" or a tensor,', groups)

    def prox(self, z: Tensor, thresholds: Tensor, W: Transform) -> Tensor:
        size = self._size(z, W)
        return z * divide(torch.relu(size - self._size(thresholds, W)), size)

    def magnitude(self, z: Tensor, W: Transform) -> Tensor:
        return self._size(W.magnitude(z), W)

    def _size(self, z: Tensor, W: Transform) -> Tensor:
        """The root mean square of each coefficient's group."""
        if (count := z.shape[1]) == 1:
            return z.abs()
        power = squared(z)
        if self.groups is None:
            if count != len(self.labels):
                raise ValueError(f"groups labels {len(self.labels)} coefficients, but there are {count}")
            labels, counts = self.labels.to(z.device), self.counts.to(z.device)
            return root(power.new_zeros(len(z), len(counts)).index_add(1, labels, power) / counts)[:, labels]
        if self.groups == "channels" and len(W.out_shape) < 2:
            raise ValueError(f"channels are the first axis of a signal (C, ...), but this one is {W.out_shape}")
        members, axis = (W.out_shape[0], 1) if isinstance(self.groups, str) else (self.groups, 2)
        if count % members:
            raise ValueError(f"{count} coefficients do not make groups of {members}")
        grouped = power.unflatten(1, (members, -1) if axis == 1 else (-1, members))
        return root(grouped.mean(axis, keepdim=True)).expand_as(grouped).flatten(1)


class PlugAndPlay(Penalty):
    """A denoiser in place of the proximal step: `x <- denoiser(x, sigma)` on the signal `x = W z`.

    `sigma` is the root mean square threshold, in the units of `x`, so `lam` sets the strength. A converged solver
    seeks a fixed point, and says so if it finds none. The two parts of a complex signal are denoised as two images.

    Args:
        denoiser: Any function or module that takes signals `(B, C, H, W)`, or `(B, 1, N)` for vectors. If it has a
            second argument, as deepinv's denoisers do, that gets `sigma` `(B, 1, ...)`. A network for colour gets a
            grey image three times.

    Examples:
        >>> from torch_sparse_kf.solvers import fista
        >>> halving = PlugAndPlay(lambda x: x / 2)
        >>> fista(torch.eye(2), torch.tensor([[4.0, 1.0]]), lam=1.0, penalty=halving).z.round(decimals=1)
        tensor([[2.0000, 0.5000]])
    """

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(denoiser):
            raise TypeError(f"denoiser must be a function or a module, got {type(denoiser).__name__}")
        self.denoiser, self._takes_sigma = denoiser, takes_sigma(denoiser)

    def prox(self, z: Tensor, thresholds: Tensor, W: Transform) -> Tensor:
        if not W.is_parseval:
            raise ValueError(f"a denoiser needs a basis whose adjoint inverts it, which {type(W).__name__} is not")
        x, sigma = W(z), root(thresholds.square().mean(1)).expand(len(z)) if self._takes_sigma else None
        return z + W.adjoint(through_network(self.denoiser, x, sigma) - x)


class _Framewise(Penalty):
    def __init__(self, penalty: Penalty, W: Transform, frames: int, skipped: int) -> None:
        super().__init__()
        self.penalty, self.W, self.frames, self.skipped, self.convex = penalty, W, frames, skipped, penalty.convex

    def prox(self, z: Tensor, thresholds: Tensor, W: Transform) -> Tensor:
        parts = (part.expand(z.shape).unflatten(1, (self.frames, -1))[:, self.skipped :] for part in (z, thresholds))
        values, limits = (part.flatten(0, 1) for part in parts)
        moved = self.penalty.prox(values, limits, self.W).reshape(len(z), -1)
        return nn.functional.pad(moved, (z.shape[1] - moved.shape[1], 0))


def framewise(penalty: Penalty, W: Transform, frames: int, *, skipped: int = 0) -> Penalty:
    """The penalty on each of so many `frames` of coefficients, laid end to end. The first few may be held at zero."""
    return penalty if is_lasso(penalty) else _Framewise(penalty, W, frames, skipped)


def is_lasso(penalty: Penalty) -> bool:
    """Whether its solution paths are piecewise linear. A subclass may have changed anything, so it does not count."""
    return type(penalty) in (L1, NonNegative)


def as_penalty(penalty: Penalty | None) -> Penalty:
    if not (penalty is None or isinstance(penalty, Penalty)):
        raise TypeError(f"penalty must be a Penalty such as NonNegative() or PlugAndPlay(denoiser), got {penalty!r}")
    return L1() if penalty is None else penalty


def soft_thresholding(thresholds: Tensor) -> Callable[[Tensor], Tensor]:
    """`z -> sgn(z) max(|z| - thresholds, 0)`, with finite gradients at zero, for many calls with one threshold."""
    lowest = -thresholds

    def shrink(z: Tensor) -> Tensor:
        if z.is_complex():
            return z.sgn() * torch.relu(z.abs() - thresholds)
        if wants_gradient(z, thresholds):  # the gradients of a minimum and a maximum take seven times as long
            sign = z.detach().sign()
            return sign * torch.addcmul(lowest, sign, z).relu()
        return z - torch.maximum(torch.minimum(z, thresholds), lowest)

    return shrink
