"""The points of a comparison: which data is drawn at each, and which filter runs there."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_sparse_kf.data import Acquisition, Clip, Sensing
from torch_sparse_kf.evaluation.scenario import Scenario
from torch_sparse_kf.filters.baselines import OracleLeastSquares
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.spec import Candidate, open_parameters, parameters_of

ORACLE = "oracle"
Point = dict[str, Any]
Sweep = Mapping[str, Sequence[Any]]


class Case(NamedTuple):
    """One input at one `point`, with one seed. It is drawn when its turn comes, since all may not fit in memory."""

    label: str
    point: Point
    sensing: Sensing | None
    draw: Callable[[], Scenario]


class Contender(NamedTuple):
    """A filter, whose `replicas` at a point depend on these `quantities` of the sweep."""

    quantities: list[str]
    replicas: Callable[[Point], list[Candidate]]
    is_reference: bool = False


def points_of(sweep: Sweep) -> list[Point]:
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def cases_of(
    inputs: Mapping[str, Any], sensings: list[Sensing], sweep: Sweep, seeds: Sequence[int] | None, holdout: float
) -> Iterator[Case]:
    for label, data in inputs.items():
        own: list[Any] = sensings or [Sensing()] * isinstance(data, Clip | Tensor)
        of_data = sweep.keys() & parameters_of(data) if callable(data) else set()
        fixed = {"rate"} if any(isinstance(each.operator, Operator) for each in own) else set()
        of_sensing = (sweep.keys() & vars(own[0])) - of_data - fixed if own else set()
        is_random = own or isinstance(data, Acquisition) or (callable(data) and "seed" in parameters_of(data))
        if len(seeds or ()) > 1 and not is_random:
            warnings.warn(f"{label} is already measured, so it is scored once, and not for each seed", stacklevel=3)
        # Clips are samples of one kind of footage, but a mean over scenes or over instruments would mean nothing.
        kind = "recording" if isinstance(data, Acquisition) else "data" if callable(data) else None
        named = {kind: label} if kind and len(inputs) > 1 else {}
        points = points_of({name: values for name, values in sweep.items() if name in of_data | of_sensing})
        for given, point, seed in itertools.product(own or [None], points, seeds if is_random and seeds else [None]):
            changes: Point = {name: point[name] for name in of_sensing} | ({} if seed is None else {"seed": seed})
            sensing = given and dataclasses.replace(given, **changes)
            source = functools.partial(data, **{name: point[name] for name in of_data}) if of_data else data
            draw = functools.partial(Scenario.of, source, sensing, holdout=holdout, seed=seed)
            yield Case(label, named | _differences(given, own) | point, sensing, draw)


def _differences(sensing: Sensing | None, sensings: list[Sensing]) -> Point:
    """Its settings, other than the seed, in which the sensings differ."""

    def settings(each: Sensing) -> Point:
        return {name: value for name, value in vars(each).items() if name not in ("seed", "options")} | {**each.options}

    every = list(map(settings, sensings))
    varied = [name for first in every for name in first if any(each.get(name) != first[name] for each in every)]
    return {name: settings(sensing).get(name) for name in varied} if sensing else {}


def contenders_of(
    filters: Mapping[str, Any], sweep: Sweep, of_filters: Collection[str], references: Collection[str], first: Scenario
) -> dict[str, Contender]:
    """By label, with the lines of reference that a sweep adds. `of_filters` are the quantities that no data takes."""
    found = {label: _contender(given, sweep, of_filters) for label, given in filters.items()}
    if unused := set(of_filters).difference(*(each.quantities for each in found.values())):
        raise ValueError(f"neither all the data nor any filter takes {min(unused)}, so it cannot be swept")
    for label, given in filters.items():
        if "iterations" in found[label].quantities and not isinstance(given, Mapping):
            solver = _fista() if len(first.shape) > 1 else None  # the default for vectors converges
            if exact := [each.with_arguments(solver=solver) for each in _replicas(given) if _has_solver(each)]:
                found.setdefault(f"{label}, exact", _contender(exact, sweep, of_filters))
    if sweep and first.support is not None:
        found.setdefault(ORACLE, _contender(ORACLE, {}, ()))
    ignore_it = [label for label, each in found.items() if of_filters and set(of_filters).isdisjoint(each.quantities)]
    dashed = *references, *ignore_it, ORACLE
    return {label: each._replace(is_reference=label in dashed) for label, each in found.items()}


def _contender(given: Any, sweep: Sweep, of_filters: Collection[str]) -> Contender:
    if isinstance(given, Mapping):
        if not (names := [name for name, values in sweep.items() if set(values) <= given.keys()]):
            raise ValueError(f"filters by value need one for each value of a sweep; got {list(given)} for {sweep}")
        return Contender(names[:1], lambda point: _replicas(given[point[names[0]]]))

    def takes(candidate: Candidate) -> set[str]:
        """The data's own quantities go only to a function: a class that shares such a name must not learn the truth."""
        offered = of_filters if isinstance(candidate.filter, str | type) else sweep
        names = open_parameters(candidate) | ({"iterations"} if _has_solver(candidate) else set())
        return names.intersection(offered) - {"noise_var"}  # which it is told

    def at(candidate: Candidate, point: Point) -> Candidate:
        arguments = {name: point[name] for name in takes(candidate)}
        if "iterations" in arguments and _has_solver(candidate):
            arguments["solver"] = _fista(iterations=arguments.pop("iterations"))
        return candidate.with_arguments(**arguments)

    replicas = _replicas(given)
    return Contender(sorted(set().union(*map(takes, replicas))), lambda point: [at(each, point) for each in replicas])


def _fista(**arguments: int) -> dict[str, Any]:
    return {"part": "torch_sparse_kf.solvers.FISTA", "arguments": arguments}  # as plain data, which the store can know


def _has_solver(candidate: Candidate) -> bool:
    return isinstance(candidate.filter, str) and "solver" in open_parameters(candidate)


def _replicas(given: Any) -> list[Candidate]:
    return [as_candidate(each) for each in (given if isinstance(given, list) and given else [given])]


def as_candidate(filter: Any) -> Candidate:
    return filter if isinstance(filter, Candidate) else Candidate(OracleLeastSquares if filter == ORACLE else filter)
