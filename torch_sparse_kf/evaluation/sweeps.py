"""The points of a comparison: which data is drawn at each, and which filter runs there."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_sparse_kf import catalog
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.clips.clip import Clip
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.evaluation.scenario import Scenario
from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.filters.baselines import OracleLeastSquares
from torch_sparse_kf.solvers.proximal_gradient import FISTA
from torch_sparse_kf.spec import Candidate, parameters_of
from torch_sparse_kf.tracker import Tracker

ORACLE = "oracle"
Point = dict[str, Any]
Sweep = Mapping[str, Sequence[Any]]


class Case(NamedTuple):
    """One input at one `point`, with one seed. It is drawn when its turn comes, since all may not fit in memory."""

    label: str
    point: Point
    sensing: Sensing | None
    draw: Callable[[], Scenario]


def points_of(sweep: Sweep) -> list[Point]:
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def cases_of(
    inputs: Mapping[str, Any], sensings: list[Sensing], sweep: Sweep, seeds: Sequence[int] | None, holdout: float
) -> Iterator[Case]:
    for label, data in inputs.items():
        own = sensings or [Sensing()] * isinstance(data, Clip | Tensor)
        of_data = sweep.keys() & parameters_of(data) if callable(data) else set()
        of_sensing = (sweep.keys() & vars(own[0])) - of_data if own else set()
        is_random = own or isinstance(data, Acquisition) or (callable(data) and "seed" in parameters_of(data))
        # Clips are samples of one kind of footage, but a mean over scenes or over instruments would mean nothing.
        kind = "recording" if isinstance(data, Acquisition) else "data" if callable(data) else None
        named = {kind: label} if kind and len(inputs) > 1 else {}
        points = points_of({name: values for name, values in sweep.items() if name in of_data | of_sensing})
        for given, point, seed in itertools.product(own or [None], points, seeds if is_random and seeds else [None]):
            changes = {name: point[name] for name in of_sensing} | ({} if seed is None else {"seed": seed})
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


def quantities_of(entry: Any, sweep: Sweep) -> set[str]:
    """Those of the sweep that an entry among the filters depends on."""
    if not isinstance(entry, Mapping):
        return {name for each in _replicas(entry) for name in _open_arguments(each) & sweep.keys()}
    if not (names := [name for name, values in sweep.items() if set(values) <= entry.keys()]):
        raise ValueError(f"filters by value need one for each value of a sweep; got {list(entry)} for sweep={sweep}")
    return {names[0]}


def candidates_at(entry: Any, point: Point) -> list[Candidate]:
    """An entry's replicas, at the values of its own quantities."""
    if isinstance(entry, Mapping):
        return _replicas(entry[next(iter(point.values()))])

    def at(candidate: Candidate) -> Candidate:
        arguments = {name: point[name] for name in _open_arguments(candidate) & point.keys()}
        if "iterations" in arguments and truncates_its_solver(candidate):
            arguments["solver"] = FISTA(iterations=arguments.pop("iterations"))
        return dataclasses.replace(candidate, arguments={**candidate.arguments, **arguments})

    return list(map(at, _replicas(entry)))


def exact_forms(entries: Mapping[str, Any], is_image: bool) -> dict[str, Candidate]:
    """The named filters whose solver a sweep of iterations cuts short, with one that converges."""
    named = {label: _replicas(entry)[0] for label, entry in entries.items() if not isinstance(entry, Mapping)}
    solver = {"solver": FISTA() if is_image else None}  # the default for vectors converges
    return {
        f"{label}, exact": dataclasses.replace(each, arguments={**each.arguments, **solver})
        for label, each in named.items()
        if truncates_its_solver(each)
    }


def truncates_its_solver(candidate: Candidate) -> bool:
    return isinstance(candidate.filter, str) and "solver" in _parameters(candidate)


def _open_arguments(candidate: Candidate) -> set[str]:
    """What a sweep may set. The noise is not among them: a sweep changes the data's, and filters are told that."""
    return (_parameters(candidate) | ({"iterations"} if truncates_its_solver(candidate) else set())) - {"noise_var"}


def _parameters(candidate: Candidate) -> set[str]:
    """Those that it was not given."""
    builder = catalog.entries().get(source) if isinstance(source := candidate.filter, str) else source
    builder = builder.builder() if isinstance(builder, catalog.Entry) else builder
    is_open = callable(builder) and not isinstance(builder, Filter | Tracker)
    return parameters_of(builder).keys() - candidate.arguments.keys() if is_open else set()  # type: ignore[arg-type]


def _replicas(entry: Any) -> list[Candidate]:
    given = entry if isinstance(entry, list) and entry else [entry]
    return [as_candidate(each) for each in given]


def as_candidate(filter: Any) -> Candidate:
    return filter if isinstance(filter, Candidate) else Candidate(OracleLeastSquares if filter == ORACLE else filter)
