"""`race`, and the study and the demo that show what learning gains on vectors."""

import argparse
import functools
import json
import warnings

import pytest
import torch
import vector_study
from torch.testing import assert_close

from torch_sparse_kf import BPDNDF, Tracker, Tuning, tune
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Scene, Sensing, generated_scene, moving_targets
from torch_sparse_kf.evaluation import Scenario, compare, nmse, write_report
from torch_sparse_kf.operators import Dense
from torch_sparse_kf.spec import told
from unrolled import race, racing

SCENE = Scene("moving-targets", frames=4, batch=2, size=6, targets=2, measurements=16)
QUICK = {"layers": 2, "seconds": 1e-3, "seeds": 1}


@pytest.fixture
def fits(monkeypatch):
    """Stands in for tuning and training, and records each one's filter, true sequences and seconds."""
    seen = {"tuned": [], "trained": []}

    def sequences(scenarios):
        return {float(x.square().sum()) for each in scenarios for x in each.simulation().x}

    def tuned(step, scenarios, *, seconds, **_):
        seen["tuned"].append((step, sequences(scenarios), seconds))
        return Tuning(gains={}, error=1, default_error=1, trials=1)

    def trained(step, scenarios, seconds):
        seen["trained"].append((step, sequences(scenarios), 2 * seconds))
        return step, 2 * seconds

    monkeypatch.setattr(racing, "tune", tuned)
    monkeypatch.setattr(racing, "_trained", trained)
    return seen


def count_in_place_of_time(monkeypatch, updates, trials):
    monkeypatch.setattr(racing, "Trainer", functools.partial(racing.Trainer, max_steps=updates))
    monkeypatch.setattr(racing, "tune", lambda *given, seconds, **how: tune(*given, **how | {"trials": trials}))
    monkeypatch.setattr(racing, "_pace", lambda step, scenario: 1 if step.budget(scenario.shape) else 2)


@pytest.mark.slow
def test_trained_layers_beat_as_many_tuned_iterations(monkeypatch):
    count_in_place_of_time(monkeypatch, updates=80, trials=7)
    scene = Scene("drifting-support", frames=10, batch=4, size=64, measurements=32, active=5)
    unrolled, cut, *_ = race("bpdn-df", scene, layers=4, seconds=600, seeds=1, burn_in=3).rows
    assert unrolled.nmse < 0.9 * cut.nmse


@pytest.mark.parametrize("name", ["bpdn-df", "rwl1-df", "hb-kalman", "homotopy-kalman"])
def test_each_row_is_that_of_a_plain_loop_over_the_filter_that_was_fitted(name, monkeypatch):
    count_in_place_of_time(monkeypatch, updates=4, trials=2)
    random = torch.get_rng_state()
    found, test = race(name, SCENE, layers=2, seconds=600, seeds=1, burn_in=1), SCENE()
    assert torch.equal(torch.get_rng_state(), random)
    assert [row.filter for row in found.rows] == ["unrolled", "equal iterations", "equal time", "classical"]
    (unrolled,) = found.filters["unrolled"]
    assert all(constant.gain != 1 for constant in unrolled.constants().values())
    assert unrolled.noise_var.value is None  # so that a test at another noise can tell it that
    for row in found.rows[::3]:
        x = Tracker(told(found.filters[row.filter][0], test.noise_var, test.dynamics))(test.y, test.A).x
        assert row.nmse == pytest.approx(nmse(x, test.x)[:, 1:].mean().item(), rel=1e-3)


@pytest.mark.parametrize("kind", ["scene", "batch", "list"])
def test_tuning_training_and_the_test_share_no_sequence(kind, fits, monkeypatch):
    tested = []
    monkeypatch.setattr(racing, "compare", lambda *given, **how: tested.append(given[1]) or compare(*given, **how))
    data = {"scene": SCENE, "batch": SCENE(batch=9), "list": [SCENE(seed=seed) for seed in range(7)]}[kind]
    race("bpdn-df", data, layers=2, seconds=1.0, seeds=2)
    test = {
        float(x.square().sum())
        for each in ([SCENE] if kind == "scene" else tested[-1])
        for x in Scenario.of(each).simulation().x
    }
    for seed, (_, trained, took) in enumerate(fits["trained"]):
        for _, tuned, seconds in fits["tuned"][seed::2]:
            assert len(tuned | trained | test) == len(tuned) + len(trained) + len(test)
            assert min(map(len, (tuned, trained, test))) >= 2
            assert seconds == took
    assert fits["trained"][0][1] != fits["trained"][1][1]


@pytest.mark.parametrize(("own_pace", "iterations"), [(100, 9), (7.5, None)])
def test_equal_time_takes_enough_iterations_or_the_exact_solver(own_pace, iterations, fits, monkeypatch):
    def pace(step, scenario):
        return own_pace if step.solver is None else getattr(step.solver, "iterations", 8)

    monkeypatch.setattr(racing, "_pace", pace)
    filters = race(BPDNDF(), SCENE, layers=4, seeds=1).filters
    assert getattr(filters["equal time"][0].solver, "iterations", None) == iterations
    assert {getattr(step.solver, "iterations", None) for step, *_ in fits["tuned"]} == {None, 4, iterations}


def test_a_sweep_fits_each_depth_once_and_only_tests_at_each_rate(fits, tmp_path):
    found = race("rwl1-df", SCENE, seeds=1, sweep={"rate": [0.25, 0.5], "layers": [2, 3]})
    assert [step.solver.layers for step, *_ in fits["trained"]] == [2, 3]
    points = {(row.rate, row.point["layers"], row.iterations) for row in found.rows if row.filter == "unrolled"}
    assert points == {(rate, K, f"5 x {K}") for rate in (0.25, 0.5) for K in (2, 3)}
    assert "equal time" in write_report(found, tmp_path).read_text()


@pytest.mark.parametrize("chosen", [[3], [4, 0, 2]])
def test_part_of_a_batch_keeps_each_sequences_own_maps(chosen):
    whole = moving_targets(3, batch=5, size=4, targets=3, measurements=6)
    part = racing._sequences(type(whole)(whole.x, whole.y, Dense(whole.A), whole.dynamics), torch.tensor(chosen))
    for t in range(3):
        assert_close(part.A.at(t).matrix(whole.y), whole.A[chosen, t])
        assert_close(part.dynamics.at(t)(part.x[:, t]), whole.dynamics.at(t)(whole.x[:, t])[chosen])


def test_clips_and_dynamics_that_are_a_function_can_be_raced():
    clips = [generated_scene(2, (16, 16), seed) for seed in range(3)]
    moving = Scenario.of(SCENE(batch=3), dynamics=lambda x: x.roll(1, 1))
    for found in (race("bpdn-df", clips, Sensing(rate=0.5), **QUICK), race("bpdn-df", moving, **QUICK)):
        assert all(row.nmse > 0 for row in found.rows)


@pytest.mark.parametrize(
    ("name", "data", "how", "message"),
    [
        ("bpdn-df", SCENE(), {}, "each need their own sequences"),
        ("bpdn-df", lambda: SCENE(), {}, "each need their own sequences"),
        ("bpdn-df", SCENE(batch=3), {"sweep": {"rate": [0.1]}}, "cannot be swept"),
        ("bpdn-df", SCENE, {"burn_in": 4}, "burn_in"),
        ("kalman", SCENE, {}, "no unrolled form"),
    ],
)
def test_what_cannot_work_is_refused_before_any_training(name, data, how, message, fits):
    with pytest.raises((TypeError, ValueError), match=message):
        race(name, data, **how)
    assert not fits["trained"]


@pytest.mark.slow
def test_the_study_draws_its_plots_from_the_rows_that_it_kept(tmp_path, monkeypatch):
    options = argparse.Namespace(output=tmp_path, frames=2, seeds=1, seconds=0.01)
    with warnings.catch_warnings():
        vector_study.run_pair(options, ("Homotopy", "sparse-innovations"))
    rows = json.loads((tmp_path / "homotopy-sparse-innovations.json").read_text())
    assert {row["filter"] for row in rows["noise_var"]} == {"unrolled", "equal time", "classical", "oracle"}
    assert all(row["failure"] is None for each in rows.values() for row in each)
    monkeypatch.delattr(vector_study, "run_pair")
    vector_study.main(["-o", str(tmp_path), "--families", "Homotopy", "--scenes", "sparse-innovations"])
    assert {path.stem for path in tmp_path.glob("*.png")} == {"study-layers", "study-rate", "study-noise"}


@pytest.mark.slow
def test_the_targets_demo_shows_the_truth_beside_three_estimates(tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled.learn_dynamics", lambda y, A, *, shape, noise_var, minutes: Tracker(BPDNDF()))
    assert main(["demo", "targets", "--frames", "4", "-o", str(tmp_path)]) == 0
    rows = {row["filter"]: row for row in json.loads((tmp_path / "results.json").read_text())["table"]}
    assert list(rows) == ["no dynamics", "learned", "told"]
    assert ["dynamics" in rows[label]["told"] for label in rows] == [False, False, True]
    assert rows["told"]["nmse"] < rows["no dynamics"]["nmse"]
    assert (tmp_path / "comparison.gif").exists()
