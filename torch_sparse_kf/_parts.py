"""Modules that remember how they were built, so that a file can name them without holding any code."""

import functools
import inspect
from typing import Any

from torch import nn


class Part(nn.Module):
    """Keeps the arguments of its constructor."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if (build := vars(cls).get("__init__")) is None:
            return

        @functools.wraps(build)
        def remembering(self: Part, *positional: Any, **named: Any) -> None:
            build(self, *positional, **named)
            vars(self)["_built_with"] = positional, named  # a subclass's call ends last

        cls.__init__ = remembering  # type: ignore[method-assign, assignment]


def arguments_of(module: nn.Module) -> dict[str, Any]:
    """The arguments that build a module like this one, by name.

    Args:
        module: A filter, solver, penalty, transform or dynamics; or a layer that keeps each argument as an attribute.

    Examples:
        >>> from torch_sparse_kf.solvers import FISTA
        >>> arguments_of(FISTA(iterations=5))
        {'iterations': 5}
    """
    signature = inspect.signature(type(module).__init__)
    if not isinstance(module, Part):
        named = [each for each in list(signature.parameters.values())[1:] if hasattr(module, each.name)]
        values = {each.name: getattr(module, each.name) for each in named}
        return values | ({"bias": module.bias is not None} if "bias" in values else {})
    positional, keywords = vars(module).get("_built_with", ((), {}))
    return dict(zip(list(signature.parameters)[1:], positional, strict=False)) | keywords
