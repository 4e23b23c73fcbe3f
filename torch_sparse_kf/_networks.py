"""Calling an image network as torchvision and deepinv make them, on a filter's signal."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_sparse_kf._tensors import per_sample


def through_network(network: Callable[..., Any], x: Tensor, sigma: Tensor | None = None) -> Tensor:
    """`network(x)`, or `network(x, sigma)` for a `sigma` `(B,)`, in the shape of `x`.

    A vector or a single image gets a channel axis, and three channels if the network wants colour. The two parts of a
    complex signal are two samples.
    """
    signals = x if x.ndim > 3 else x[:, None]
    if x.is_complex():
        signals, sigma = torch.cat([signals.real, signals.imag]), None if sigma is None else sigma.repeat(2)
    given = in_colour(signals) if signals.shape[1] == 1 and _input_channels(network) == 3 else signals
    result = network(given) if sigma is None else network(given, per_sample(sigma, given))
    result = result["out"] if isinstance(result, Mapping) else result  # as torchvision's dense predictors answer
    result = result.mean(1, keepdim=True) if given is not signals and result.shape[1:2] == (3,) else result
    if result.shape != signals.shape:
        raise ValueError(f"the network must keep the shape {tuple(signals.shape)}, got {tuple(result.shape)}")
    return (torch.complex(*result.chunk(2)) if x.is_complex() else result).reshape(x.shape)


def in_colour(grey: Tensor) -> Tensor:
    return grey.expand(-1, 3, *grey.shape[2:])


def takes_sigma(network: Callable[..., Any]) -> bool:
    """Whether it has a second argument."""
    try:
        parameters = inspect.signature(network.forward if isinstance(network, nn.Module) else network).parameters
    except ValueError:  # one of torch's built-in functions
        return False
    return sum(each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters.values()) > 1


def _input_channels(network: Callable[..., Any]) -> int | None:
    """Those of its first convolution. deepinv's DRUNet has one more, for the noise level."""
    layers = network.modules() if isinstance(network, nn.Module) else ()
    channels = next((layer.in_channels for layer in layers if isinstance(layer, nn.Conv2d)), None)
    return 3 if channels == 4 and takes_sigma(network) else channels
