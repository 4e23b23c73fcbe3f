"""One plain description of a filter, for names, tunings, comparisons, checkpoints and the command.

A filter is a name with arguments, and gains on its constants. The name is one of the catalog's, or that of a public
class. An argument is a plain value, or again `{"part": name, "arguments": {...}}`, so JSON can hold all of it, and
reading it runs no code from a file.
"""

import copy
import dataclasses
import importlib
import inspect
import typing
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torch_sparse_kf import catalog
from torch_sparse_kf._checks import check_choice
from torch_sparse_kf._files import file_digest
from torch_sparse_kf.dynamics.base import Dynamics, DynamicsLike, LinearMap, Stationary, as_dynamics
from torch_sparse_kf.filters.base import Constant, Filter
from torch_sparse_kf.filters.l1.base import ImageSteps
from torch_sparse_kf.filters.sparse import Basis
from torch_sparse_kf.guards import Guard
from torch_sparse_kf.operators import Dense, Operator
from torch_sparse_kf.smoothing import check_smoothable
from torch_sparse_kf.solvers.penalties import GroupL1
from torch_sparse_kf.tracker import Tracker

FilterLike = str | Path | Filter | Tracker | Callable[..., Filter | Tracker]
SWITCHES = {"nonnegative", "robust"}
"""The arguments that every filter takes, trained ones too. They are set once it is built."""
_SET_BY_THE_COMPARISON = {"operator", "lag", "gains"}
_PLAIN = (bool, int, float, str, type(None))
_ADVICE = 'register a function that builds the filter, with register_model("mine", build), and pass model="mine"'


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A filter as `compare`, `tune` and `track_file` take it, before the signal's shape and noise are known.

    Attributes:
        filter: A name that `make_filter` knows, "auto" included; the `Path` of a checkpoint; a `Filter` or `Tracker`,
            which is not changed; or a factory that returns one. A factory gets those of `shape`, `noise_var`, `lag`
            and the known `dynamics` that it has as arguments.
        arguments: For the class of a named filter, or for the factory.
        gains: Factors on the filter's constants, as `tune` finds them.
        digest: Any text that changes whenever an instance or a factory does, such as a checkpoint's hash. Without
            one their runs are never reused. A name or a `Path` needs none.
        withheld: What `compare` and `tune` must not tell it, of "noise_var" and "dynamics".

    Examples:
        >>> Candidate("bpdn", arguments={"basis": "dct"}, gains={"lam": 2.0}).filter
        'bpdn'
    """

    filter: FilterLike
    arguments: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    gains: Mapping[str, float] = dataclasses.field(default_factory=dict)
    digest: str | None = None
    withheld: Collection[str] = ()

    def __post_init__(self) -> None:
        for name in self.withheld:
            check_choice("each of withheld", name, ("noise_var", "dynamics"))
        is_trained = isinstance(self.filter, Path) or self.filter in catalog.trained_names()
        if is_trained and self.arguments.keys() - SWITCHES - {"noise_var", "window"}:
            raise ValueError(f"--set is for classical filters, and {self.filter} is a trained one")
        if isinstance(self.filter, Path):
            if not self.filter.is_file():
                raise FileNotFoundError(f"{self.filter}: no such file")
            object.__setattr__(self, "digest", self.digest or file_digest(self.filter))
        elif isinstance(self.filter, str):
            check_choice("the filter's name", self.filter, catalog.filter_names())
            if taken := _SET_BY_THE_COMPARISON & self.arguments.keys():
                raise ValueError(f"{min(taken)} is no argument of {self.filter}; it is an option of its own")
        elif not callable(self.filter):
            kinds = "a name, a Filter, a Tracker or a function that returns one"
            raise TypeError(f"a filter must be {kinds}, got {type(self.filter).__name__}")
        elif self.arguments and isinstance(self.filter, Filter | Tracker):
            raise TypeError(f"arguments are for a name or a factory, but this {label_of(self)} is already built")

    def with_arguments(self, **arguments: Any) -> "Candidate":
        """A copy with these `arguments` too."""
        return dataclasses.replace(self, arguments={**self.arguments, **arguments})


def label_of(candidate: Candidate) -> str:
    given = candidate.filter.filter if isinstance(candidate.filter, Tracker) else candidate.filter
    return str(given) if isinstance(given, str | Path) else getattr(given, "__name__", type(given).__name__)


def make_filter(
    name: str | Path,
    shape: Sequence[int],
    *,
    noise_var: float | None = None,
    gains: Mapping[str, float] | None = None,
    operator: Operator | Tensor | None = None,
    lag: int = 0,
    **arguments: Any,
) -> Filter:
    """The filter that the command line knows as `name`, with a basis that suits signals of `shape`, and its `Guard`.

    Args:
        name: Such as "rwl1-df", "learned-mri" or "auto"; see `filter_names`. Or the `Path` of a checkpoint.
        shape: `(N,)` for a vector that is sparse as it is, `(H, W)` for an image, or `(K, H, W)` for several.
        noise_var: The variance of the measurement noise, if known.
        gains: Factors on the filter's constants, as `tune` finds them.
        operator: What "auto" chooses by. If it declares a `shared_support`, an l1 filter gets `GroupL1`.
        lag: That of the `Tracker` it is for. A filter with a window gets one that is long enough.
        **arguments: Those of the filter's class. Every filter also takes `nonnegative`, which keeps the estimate at
            zero or above, and `robust`, which gives it a `Guard` or takes that away.

    Examples:
        >>> make_filter("rwl1-df", (128, 128), gains={"lam": 2.0}).basis
        Basis(dual-tree)
    """
    if isinstance(name, Path):
        name, arguments = catalog.CHECKPOINT, arguments | {"name": name}
    else:
        check_choice("the filter's name", name, catalog.filter_names())
    if name == catalog.AUTO:
        if operator is None:
            raise ValueError("auto chooses by the operator; pass operator=A")
        name = catalog.choose_filter(operator, lag=lag)
    entry = catalog.entries()[name]
    accepted = parameters_of(entry.builder())
    suited: dict[str, Any] = {"noise_var": noise_var, "basis": entry.image_basis if len(shape) >= 2 else None}
    if isinstance(operator, Operator) and operator.properties.shared_support:
        suited["basis"] = "identity"
        if "image_steps" in accepted:  # of the l1 filters
            suited["penalty"] = GroupL1("channels")
    if "window" in accepted and isinstance(usual := accepted["window"].default, int) and lag >= usual:
        suited["window"] = lag + 1
    return with_gains(build(name, {key: suited[key] for key in suited.keys() & accepted} | arguments), gains or {})


def built(
    candidate: Candidate, shape: Sequence[int], *, noise_var: float | None, lag: int, exact: bool = False
) -> Tracker:
    """A tracker of its own, which lags as far as it can up to `lag`, unless that must be `exact`."""
    source, offered = candidate.filter, {"shape": tuple(shape), "noise_var": noise_var}
    try:
        made = _made(source, offered | {"lag": lag}, candidate.arguments)
    except ValueError:
        if exact or not lag:
            raise
        made = _made(source, offered | {"lag": 0}, candidate.arguments)  # a trained model with no window refuses a lag
    tracker = made if isinstance(made, Tracker) else Tracker(made, lag=lag if exact else min(lag, made.window - 1))
    with_gains(tracker.filter, candidate.gains)
    return tracker.eval()


def _made(source: FilterLike, offered: dict[str, Any], arguments: Mapping[str, Any]) -> Filter | Tracker:
    if isinstance(source, str | Path):
        return make_filter(source, **(offered | dict(arguments)))
    if not isinstance(source, Filter | Tracker):
        accepted = open_parameters(Candidate(source))
        source = source(**({name: value for name, value in offered.items() if name in accepted} | dict(arguments)))
        if not isinstance(source, Filter | Tracker):
            raise TypeError(f"a factory must return a Filter or a Tracker, got {type(source).__name__}")
    return copy.deepcopy(source)


def told(filter: Filter, noise_var: float | None = None, dynamics: DynamicsLike = None) -> Filter:
    """A copy that knows the noise variance and the dynamics, where it has none of its own."""
    filter = copy.deepcopy(filter)
    if dynamics is not None and filter.dynamics._is_default:
        filter.dynamics = as_dynamics(copy.deepcopy(dynamics))
    if (own := getattr(filter, "noise_var", ...)) is None:
        filter.noise_var = noise_var  # type: ignore[assignment]
    elif isinstance(own, Constant) and own.value is None and not hasattr(filter, "_keeps_noise_estimate"):
        own._give(noise_var if noise_var or own.allow_zero else None)
    return filter


def informed(
    candidate: Candidate, shape: Sequence[int], lag: int, noise_var: float | None, dynamics: DynamicsLike
) -> tuple[Tracker, tuple[str, ...]]:
    """The `built` tracker once it is `told`, and words for what it then knows."""
    refused = {*candidate.withheld, *candidate.arguments}
    noise_var, dynamics = None if "noise_var" in refused else noise_var, None if "dynamics" in refused else dynamics
    asks = dynamics is not None and "dynamics" in open_parameters(candidate) and callable(candidate.filter)
    candidate = candidate.with_arguments(dynamics=dynamics) if asks else candidate
    is_stored = isinstance(candidate.filter, Path) or candidate.filter in catalog.trained_names()
    offered = None if noise_var == 0 and candidate.filter in catalog.FILTER_NAMES else noise_var  # some refuse zero
    tracker = built(candidate, shape, noise_var=offered, lag=lag)
    has_own_dynamics = not (tracker.filter.dynamics._is_default or asks)
    tracker.filter = told(tracker.filter, None if is_stored else noise_var, dynamics).eval()
    if tracker.smooth:
        check_smoothable(tracker.filter)
    level = _as_given(getattr(tracker.filter, "noise_var", None))
    noise = [] if level is None else ["noise" if isinstance(level, float | int) and level == noise_var else "own noise"]
    return tracker, (*noise, *(["own dynamics"] if has_own_dynamics else ["dynamics"] * (dynamics is not None)))


def with_gains(filter: Filter, gains: Mapping[str, float]) -> Filter:
    constants = filter.constants()
    for name, gain in gains.items():
        if name not in constants:
            raise ValueError(f"{type(filter).__name__} has no constant {name!r}; it has {', '.join(constants)}")
        constants[name].gain = gain
    return filter


def build(name: str, arguments: Mapping[str, Any], tensors: Mapping[str, Tensor] | None = None) -> Any:
    """What a name and its arguments describe. `tensors` are those that `describe` set aside."""
    entry = catalog.entries().get(name) or catalog.Entry(_public_class(name))
    builder, label = entry.builder(), name.rpartition(":")[2] or "a checkpoint"
    accepted = parameters_of(builder)
    given = {**entry.arguments, **arguments}
    for key, value in given.items():
        if tensors is not None or (isinstance(value, dict) and "part" in value):  # a user's own lists stay lists
            given[key] = rebuild(value, tensors or {})
    switches = {key: given.pop(key) for key in SWITCHES & given.keys() - accepted.keys()}
    for key in given:
        check_choice(f"an argument of {label}", key, accepted)
    if absent := [key for key, each in accepted.items() if each.default is each.empty and key not in given]:
        raise ValueError(f"{label} needs the arguments {', '.join(absent)}")
    part = builder(**given)
    for key, switch in switches.items():
        if (switch := entry.arguments.get(key) if switch is None else switch) is not None:
            setattr(part, key, switch)
    return part


def describe(value: Any, tensors: dict[str, Tensor]) -> Any:
    """What JSON can hold of a module, or of one of its arguments. Tensors go into `tensors`."""
    if isinstance(value := _as_given(value), _PLAIN):
        return value
    if isinstance(value, Tensor):
        tensors[key := f"argument {len(tensors)}"] = value.detach().clone()
        return {"tensor": key, "learned": isinstance(value, nn.Parameter)}
    if isinstance(value, list | tuple):
        return [describe(each, tensors) for each in value]
    if type(value) is nn.Sequential:
        return {"layers": {name: describe(layer, tensors) for name, layer in value._modules.items()}}
    if not isinstance(value, nn.Module | ImageSteps):
        raise ValueError(f"a checkpoint holds no code, so it cannot hold {value!r}; {_ADVICE}")
    name = _name_of(type(value))
    # A part keeps each argument as an attribute, or in `arguments`. One that it drops, as a seed, only set its weights.
    arguments = {key: getattr(value, key) for key in parameters_of(type(value)) if hasattr(value, key)}
    arguments |= getattr(value, "arguments", {})
    if "bias" in arguments:  # torch's layers keep the tensor under the name of its flag
        arguments["bias"] = arguments["bias"] is not None
    return {"part": name, "arguments": {key: describe(each, tensors) for key, each in arguments.items()}}


def rebuild(description: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The inverse of `describe`. Anything that is no description stays as it is."""
    match description:
        case list():
            return tuple(rebuild(each, tensors) for each in description)
        case {"tensor": key, "learned": learned}:
            return nn.Parameter(tensors[key]) if learned else tensors[key]
        case {"layers": dict(layers)}:
            return nn.Sequential(OrderedDict((name, rebuild(each, tensors)) for name, each in layers.items()))
        case {"part": name, "arguments": arguments}:
            return build(name, arguments, tensors)
    return description


def changed_settings(filter: Filter, fresh: Filter) -> dict[str, dict[str, Any]]:
    """By each part's path, the plain attributes in which a filter differs from one that was built anew."""
    # The library's own guard is the setting `robust`. Any other is a part.
    ours, theirs = (
        {path: part for path, part in each.named_modules() if type(part) is not Guard} for each in (filter, fresh)
    )
    if odd := [path for path in ours | theirs if type(ours.get(path)) is not type(theirs.get(path))]:
        raise ValueError(f"the filter's {odd[0] or 'class'} is not the one that it was built with; {_ADVICE}")
    changes = {
        path: {
            name: describe(value, {}) for name, value in _settings(part).items() if _differs(theirs[path], name, value)
        }
        for path, part in ours.items()
    }
    return {path: changed for path, changed in changes.items() if changed}


def apply_settings(filter: Filter, settings: Mapping[str, Mapping[str, Any]]) -> None:
    for path, changes in settings.items():
        for name, described in changes.items():
            if _differs(part := filter.get_submodule(path), name, value := rebuild(described, {})):
                setattr(part, name, value)


def _settings(part: nn.Module) -> dict[str, Any]:
    values = vars(part) | {name: getattr(part, name) for name in SWITCHES if isinstance(part, Filter)}
    return {name: value for name, value in values.items() if isinstance(value, (*_PLAIN, ImageSteps))}


def _differs(part: nn.Module, name: str, value: object) -> bool:
    is_setting = not name.startswith("_") and name != "training"
    return is_setting and isinstance(usual := getattr(part, name, ...), (*_PLAIN, ImageSteps)) and usual != value


def parameters_of(builder: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """By name. A class's `**arguments` stand for those of its parent, or for those of them that it names."""
    found: dict[str, inspect.Parameter] = {}
    if isinstance(builder, type) and builder.__init__ is nn.Module.__init__:  # type: ignore[misc]
        return found
    for each in inspect.signature(builder).parameters.values():
        if each.kind == each.VAR_KEYWORD and isinstance(builder, type):
            inherited = parameters_of([kind for kind in builder.__mro__ if "__init__" in vars(kind)][1])
            named = typing.get_args(each.annotation)
            found = {key: inherited[key] for key in (named[0].__annotations__ if named else inherited)} | found
        elif each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            found[each.name] = each
    return found


def open_parameters(candidate: Candidate) -> set[str]:
    """Those of its class or factory that neither it nor a partial function was given."""
    source: Any = candidate.filter
    if isinstance(source, Filter | Tracker | Path) or source == catalog.AUTO:
        return set()
    builder = catalog.entries()[source].builder() if isinstance(source, str) else source
    return parameters_of(builder).keys() - {*candidate.arguments, *getattr(source, "keywords", ())}


def _as_given(value: Any) -> Any:
    """An argument as it was before its filter wrapped it."""
    match value:
        case Constant():
            return value.value
        case Basis():
            return value.transform or (None if value.is_default else value.name)
        case LinearMap():
            return value.operator.weight if type(value.operator) is Dense else value.operator
        case Stationary():
            return value.function
        case Dynamics(_is_default=True):
            return None
    return value


def _name_of(kind: type) -> str:
    known = catalog.entries()
    for package in catalog.PACKAGES:
        if getattr(importlib.import_module(package), kind.__name__, None) is kind:
            return f"{package}.{kind.__name__}"
    if name := next((name for name, entry in known.items() if entry.build is kind and ":" in name), None):
        return name
    raise ValueError(f"a checkpoint holds no code, and {kind.__name__} is none of the library's classes; {_ADVICE}")


def _public_class(name: str) -> Any:
    package, _, member = name.rpartition(".")
    kind = getattr(importlib.import_module(package), member, None) if package in catalog.PACKAGES else None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module | ImageSteps)):
        raise ValueError(f"the checkpoint needs {name}, which is neither a part of the library nor a registered model")
    return kind
