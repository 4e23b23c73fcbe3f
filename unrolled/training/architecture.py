"""A tracker's parts as plain data: each one's public name and its arguments. Reading that runs no code from a file."""

import dataclasses
import importlib
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_sparse_kf import ImageSteps
from torch_sparse_kf.extend import arguments_of, load_plugins
from unrolled.training.models import MODELS

_PACKAGES = ("torch_sparse_kf", "torch_sparse_kf.solvers", "torch_sparse_kf.operators", "unrolled", "torch.nn")
_PLAIN = (bool, int, float, str, type(None))
_ADVICE = 'register a function that builds the filter, with register_model("mine", build), and pass model="mine"'


def described(value: Any, tensors: dict[str, Tensor]) -> Any:
    """What JSON can hold of a module or of one of its arguments. Tensors go into `tensors`."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Tensor):
        tensors[key := f"argument {len(tensors)}"] = value.detach().clone()
        return {"tensor": key, "learned": isinstance(value, nn.Parameter)}
    if isinstance(value, list | tuple):
        return [described(each, tensors) for each in value]
    if type(value) is nn.Sequential:
        return {"layers": {name: described(layer, tensors) for name, layer in value._modules.items()}}
    if not isinstance(value, nn.Module | ImageSteps):
        raise ValueError(f"a checkpoint holds no code, so it cannot hold {value!r}; {_ADVICE}")
    arguments = dataclasses.asdict(value) if isinstance(value, ImageSteps) else arguments_of(value)
    return {
        "part": _name_of(type(value)),
        "arguments": {key: described(each, tensors) for key, each in arguments.items()},
    }


def rebuilt(description: Any, tensors: Mapping[str, Tensor]) -> Any:
    if isinstance(description, list):
        return tuple(rebuilt(each, tensors) for each in description)
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        tensor = tensors[description["tensor"]]
        return nn.Parameter(tensor) if description["learned"] else tensor
    if "layers" in description:
        return nn.Sequential(
            OrderedDict((name, rebuilt(each, tensors)) for name, each in description["layers"].items())
        )
    arguments = {key: rebuilt(each, tensors) for key, each in description["arguments"].items()}
    return _named(description["part"])(**arguments)


def changed_settings(module: nn.Module, fresh: nn.Module) -> dict[str, dict[str, Any]]:
    """By each part's path, the plain attributes that were set after it was built. The parts must be the same."""
    ours, theirs = dict(module.named_modules()), dict(fresh.named_modules())
    if odd := [path for path in ours | theirs if type(ours.get(path)) is not type(theirs.get(path))]:
        raise ValueError(f"the filter's {odd[0] or 'class'} is not the one that it was built with; {_ADVICE}")
    changes = {
        path: {name: value for name, value in vars(part).items() if _is_changed(name, value, theirs[path])}
        for path, part in ours.items()
    }
    return {path: changed for path, changed in changes.items() if changed}


def apply_settings(module: nn.Module, settings: Mapping[str, Mapping[str, Any]]) -> None:
    for path, changes in settings.items():
        for name, value in changes.items():
            if _is_changed(name, value, part := module.get_submodule(path)):
                setattr(part, name, value)


def _is_changed(name: str, value: object, other: nn.Module) -> bool:
    is_setting = isinstance(value, _PLAIN) and not name.startswith("_") and name != "training"
    return is_setting and isinstance(usual := getattr(other, name, ...), _PLAIN) and usual != value


def _name_of(kind: type) -> str:
    for package in _PACKAGES:
        if getattr(importlib.import_module(package), kind.__name__, None) is kind:
            return f"{package}.{kind.__name__}"
    if name := next((name for name, build in MODELS.items() if build is kind), None):
        return f"model:{name}"
    raise ValueError(f"a checkpoint holds no code, and {kind.__name__} is none of the library's classes; {_ADVICE}")


def _named(name: str) -> Any:
    load_plugins()
    package, _, member = name.rpartition(".")
    if name.startswith("model:") and (kind := MODELS.get(name.removeprefix("model:"))):
        return kind
    kind = getattr(importlib.import_module(package), member, None) if package in _PACKAGES else None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module | ImageSteps)):
        raise ValueError(f"the checkpoint needs {name}, which is neither a part of the library nor a registered model")
    return kind
