"""A classical filter against its unrolled form, on equal terms."""

import dataclasses
import functools
import itertools
import math
import statistics
import time
import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor

from torch_sparse_kf import Filter, Tracker, tune
from torch_sparse_kf._checks import check_count, check_positive, without_status_warnings
from torch_sparse_kf.data import Sensing
from torch_sparse_kf.data.simulators.simulation import Simulation
from torch_sparse_kf.dynamics.base import is_static
from torch_sparse_kf.evaluation import Comparison, Scenario, compare
from torch_sparse_kf.evaluation.runner import run_tracker
from torch_sparse_kf.evaluation.scenario import Data, listed, opened
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.algebra import Compound
from torch_sparse_kf.spec import make_filter, parameters_of, told
from unrolled.layers.forms import cut_short, unroll
from unrolled.training.devices import placement, quiet_lightning
from unrolled.training.module import TrackerModule
from unrolled.training.run import _interruptible

_TUNING_SEED, _TRAINING_SEED = 1000, 3000  # far from those with which a user tests
_MOST_TRIALS = 200  # a search over a few constants has long settled by then
_SPAN = 100.0  # a solver that is cut short wants constants far from its defaults
_RATE = 0.05  # for a hundred updates, where a recipe's 0.02 is for thousands
_TRUNCATE = 2  # frames; within one, what a filter only remembers for the next would get no gradient
_GROWTH = 1.5  # from one count of iterations to the next that is timed
_Split = list[list[Scenario]]  # what is tuned on, and what is trained on


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Race(Comparison):
    """What `race` found.

    Attributes:
        filters: By label, the tuned or trained filter of each seed, as `compare` takes them. In a sweep of layers, all
            but "classical" hold such a list for each number of layers.
    """

    filters: dict[str, Any]


def race(
    filter: str | Filter,
    data: Data | Sequence[Data],
    sensing: Sensing | None = None,
    *,
    layers: int = 10,
    seconds: float = 10.0,
    seeds: int = 3,
    burn_in: int = 0,
    test: Data | Sequence[Data] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
) -> Race:
    """Train a filter's unrolled form, tune the filter for as long, and compare them on sequences that neither saw.

    The rows are "unrolled", which is the baseline; "classical", with its own solver; "equal iterations", cut to as many
    as there are layers; and "equal time", with enough of them to take as long as the layers, or its own solver if that
    is quicker. Each is tuned for its own length, and all start from the constants of `filter`.

    Args:
        filter: A name or an instance of a filter that `unroll` takes. It is not changed.
        data: What `Scenario.of` takes, with a truth. A scene is drawn anew for each tuning, training and test. A list,
            or else the batch of one simulation, is divided among them, and its last third is the test.
        sensing: How clips are measured.
        layers: Of the unrolled form.
        seconds: For each training and each tuning, of which a seed has three or four.
        seeds: How often all that is repeated, with other draws or another division.
        burn_in: First frames to leave out of the tunings' and the test's scores.
        test: Other data to test on.
        sweep: As in `compare`. A rate or a noise changes only the test, and each number of "layers" gets its own race.

    Examples:
        >>> from torch_sparse_kf.data import Scene
        >>> scene = Scene("drifting-support", frames=4, batch=2, size=16, measurements=8, active=2)
        >>> [row.filter for row in race("bpdn-df", scene, layers=2, seconds=0.01, seeds=1).rows]
        ['unrolled', 'equal iterations', 'equal time', 'classical']
    """
    check_positive("seconds", seconds)
    check_count("seeds", seeds)
    of_test = dict(sweep or {})
    depths = list(of_test.pop("layers", [layers]))
    splits, test, sensing = _divided(data, sensing, seeds, test)
    for row in compare("zero-filling", test, sensing, sweep=of_test, burn_in=burn_in).rows:
        if row.failure:  # now, and not after minutes of training
            raise ValueError(f"the test cannot be scored: {row.failure}")
    timed = Scenario.of(listed(test)[0], sensing)
    classical = make_filter(filter, timed.shape) if isinstance(filter, str) else filter
    trainings = {K: [_trained(unroll(classical, K), training, seconds) for _, training in splits] for K in depths}
    longest = max(took for replicas in trainings.values() for _, took in replicas)  # a batch is always finished

    @functools.cache
    def tuned(iterations: int | None) -> list[Filter]:
        step = classical if iterations is None else cut_short(classical, iterations)
        search = functools.partial(tune, step, trials=_MOST_TRIALS, span=_SPAN, seconds=longest, burn_in=burn_in)
        with warnings.catch_warnings():  # at the edge of so wide a search, a term is simply switched off
            warnings.filterwarnings("ignore", "the best gain .* at the edge")
            return [search(tuning, seed=seed).apply(step) for seed, (tuning, _) in enumerate(splits)]

    own_pace = _pace(tuned(None)[0], timed)

    def rival_of(layered: Filter, iterations: int) -> list[Filter]:
        if own_pace <= (pace := _pace(layered, timed)):
            return tuned(None)
        while _pace(cut_short(tuned(None)[0], iterations), timed) < pace:
            iterations = math.ceil(_GROWTH * iterations)
        return tuned(iterations)

    filters: dict[str, Any] = {"unrolled": {K: [step for step, _ in trainings[K]] for K in depths}}
    filters["equal iterations"] = {K: tuned(K) for K in depths}
    filters["equal time"] = {K: rival_of(filters["unrolled"][K][0], K) for K in depths}
    if sweep and "layers" in sweep:
        of_test = {"layers": depths} | of_test
    else:
        filters = {label: by_depth[layers] for label, by_depth in filters.items()}
    filters["classical"] = tuned(None)
    how: dict[str, Any] = {"burn_in": burn_in, "baseline": "unrolled", "references": ["classical"]}
    found = compare(filters, test, sensing, sweep=of_test, **how)
    found.settings["seconds to fit"] = longest
    return Race(**vars(found), filters=filters)


def _trained(step: Filter, scenarios: list[Scenario], seconds: float) -> tuple[Filter, float]:
    """The filter with the weights that it reached, and the time that this took."""
    first, batches = scenarios[0], [each.simulation() for each in scenarios]
    if not (is_static(step.dynamics) and isinstance(first.dynamics, Operator | Tensor)):  # a batch holds only maps
        batches = [dataclasses.replace(each, dynamics=None) for each in batches]
    module = TrackerModule(Tracker(told(step, first.noise_var, first.dynamics)).train(), lr=_RATE, truncate=_TRUNCATE)
    module.tracker.filter.dynamics.requires_grad_(False)
    limits: dict[str, Any] = {"max_time": timedelta(seconds=seconds), "max_epochs": -1, "barebones": True}
    with quiet_lightning(), without_status_warnings():
        trainer, began = Trainer(**placement(first.device.type, 1), **limits), time.monotonic()
        with _interruptible(trainer):
            trainer.fit(module, itertools.cycle(batches))
    step.load_state_dict(dict(module.tracker.filter.named_parameters()), strict=False)  # all but what it was told
    return step.requires_grad_(False).eval(), time.monotonic() - began


@torch.no_grad()
def _pace(step: Filter, scenario: Scenario) -> float:
    """The seconds of a typical frame."""
    tracker = Tracker(told(step, scenario.noise_var, scenario.dynamics)).eval()
    with without_status_warnings():
        frames = run_tracker(tracker, scenario.steps(), scenario.device, check_finite=False)
        return statistics.median(seconds for _, _, seconds in frames)


def _divided(data: Any, sensing: Sensing | None, seeds: int, test: Any) -> tuple[list[_Split], Any, Sensing | None]:
    """What each seed tunes and trains on; the test; and the sensing that the test still needs."""
    parts, draw = [opened(each) for each in listed(data)], functools.partial(Scenario.of, sensing=sensing)
    if len(parts) == 1 and callable(scene := parts[0]) and "seed" in parameters_of(scene):
        firsts = _TUNING_SEED + draw(scene).seed, _TRAINING_SEED + draw(scene).seed
        splits = [[[draw(scene, seed=first + seed)] for first in firsts] for seed in range(seeds)]
        return splits, scene if test is None else test, sensing
    whole = draw(parts[0]) if len(parts) == 1 else None
    count, of_parts = (whole.sequences, None) if whole else (len(parts), sensing)
    fitted = count if test is not None else count - max(1, count // 3)
    if fitted < 2:
        advice = "give a scene, or a list or a batch of three, or of two with test="
        raise ValueError(f"tuning, training and the test each need their own sequences, but got {count}; {advice}")

    def taken(chosen: Any) -> list[Any]:
        return [_sequences(whole.simulation(), torch.as_tensor(chosen))] if whole else [parts[i] for i in chosen]

    halves = (np.array_split(np.random.default_rng(seed).permutation(fitted), 2) for seed in range(seeds))
    splits = [[[Scenario.of(each, of_parts) for each in taken(half)] for half in pair] for pair in halves]
    return (splits, taken(range(fitted, count)), of_parts) if test is None else (splits, test, sensing)


def _sequences(whole: Simulation, chosen: Tensor) -> Simulation:
    def of(A: Any) -> Any:
        if isinstance(A, Tensor):
            return A[chosen] if A.ndim == 4 and len(A) > 1 else A
        return _Samples(A, chosen) if isinstance(A, Operator) and A.batch else A

    return Simulation(whole.x[chosen], whole.y[chosen], of(whole.A), of(whole.dynamics), noise_var=whole.noise_var)


class _Samples(Compound):
    """The maps of the `chosen` samples of an operator. Its other samples are given copies, which are then dropped."""

    def __init__(self, A: Any, chosen: Tensor) -> None:
        super().__init__(A.in_shape, A.out_shape, A)
        self.chosen, self.batch = chosen, len(chosen)
        self.sources = chosen.new_zeros(A.batch).scatter(0, chosen, torch.arange(len(chosen)))

    def forward(self, x: Tensor) -> Tensor:
        whole = x.index_select(axis := x.ndim - len(self.in_shape) - 1, self.sources.to(x.device) % x.shape[axis])
        return self.parts[0](whole).index_select(axis, self.chosen.to(x.device))
