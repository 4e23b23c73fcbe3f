"""Simulations, arrays and scenes in `compare` and `tune`, what filters are told, and sweeps."""

import functools
import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

from torch_sparse_kf import (
    BPDNDF,
    Constant,
    Dynamics,
    Filter,
    HBKalman,
    KalmanFilter,
    OracleLeastSquares,
    Tracker,
    load_tunings,
    make_filter,
    tune,
)
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Scene, Sensing, drifting_support, generated_scene, moving_targets, sparse_innovations
from torch_sparse_kf.evaluation import Candidate, Scenario, compare, error_against, nmse, report, support_recovery
from torch_sparse_kf.operators import Dense, Gaussian
from torch_sparse_kf.solvers import FISTA
from unrolled import load_tracker, save_tracker

SMALL = {"size": 8, "targets": 3, "measurements": 24}
TARGETS = moving_targets(5, batch=3, **SMALL)
SCENE = Scene("moving-targets", frames=3, batch=2, **SMALL)


class Scaled(Filter):
    def __init__(self, layers=1):
        super().__init__()
        self.layers, self.step = layers, Constant("step", 0.1)

    def update(self, state, y, A):
        x = state.x
        for _ in range(self.layers):
            x = x + self.step(y) * A.adjoint(y - A(x))
        return state.replace(x=x)


def plain_loop(step, data):
    return nmse(Tracker(step)(data.y, data.A).x, data.x)


@pytest.mark.parametrize("name", ["rwl1-df", "hb-kalman", "homotopy-kalman", "kalman"])
def test_a_name_and_an_instance_both_give_the_figure_of_a_plain_loop(name):
    untold = make_filter(name, (64,))
    factories = [lambda: make_filter(name, (64,)), lambda dynamics: make_filter(name, (64,), dynamics=dynamics)]
    found = compare([name, untold, *factories], TARGETS)
    errors = plain_loop(make_filter(name, (64,), noise_var=1e-3, dynamics=TARGETS.dynamics), TARGETS)
    margin = scipy.stats.t.interval(0.95, 2, scale=scipy.stats.sem(errors.mean(1)))[1]
    for row in found.rows:
        assert (row.nmse, row.margins["nmse"]) == pytest.approx((errors.mean().item(), margin), rel=1e-3)
        assert row.told == ("noise", "dynamics")
    assert untold.noise_var.value is None
    assert type(untold.dynamics) is Dynamics


def test_what_a_filter_was_given_stays_and_the_table_says_so():
    own = {"noise_var": 0.1, "dynamics": 0.5 * torch.eye(64)}
    filters = {
        "instance": KalmanFilter(**own),
        "partial": functools.partial(KalmanFilter, **own),
        "name": Candidate("kalman", own | {"robust": False}),
        "withheld": Candidate(KalmanFilter(), withheld={"noise_var", "dynamics"}),
    }
    *given, withheld = (found := compare(filters, TARGETS)).rows
    assert [row.nmse for row in given] == pytest.approx(
        [plain_loop(KalmanFilter(**own), TARGETS).mean().item()] * 3, rel=1e-3
    )
    assert withheld.nmse == pytest.approx(plain_loop(KalmanFilter(), TARGETS).mean().item(), rel=1e-3)
    assert str(found).count("own noise, own dynamics") == 3
    assert withheld.told == ()


def test_every_form_of_the_same_arrays_scores_alike(tmp_path):
    data = drifting_support(4, size=16, measurements=8, active=2)
    x, y, A = data.x[0], data.y[0], data.A[0]
    np.savez(file := tmp_path / "data.npz", x=x, y=y, A=A, noise_var=0.01)
    expected = plain_loop(HBKalman(0.01), data).mean().item()
    arrays = [(data.x, data.y, data.A), (x, y, Dense(A)), (x.numpy(), y.numpy(), A.numpy())]
    for form in (data, file, *(Scenario.of(each, noise_var=0.01) for each in arrays)):
        assert compare(HBKalman(), form).rows[0].nmse == pytest.approx(expected, rel=1e-3)
        assert tune(HBKalman(), form, trials=1).error == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("operator", [Gaussian(64, rate=0.5), TARGETS.A[0, 0], "gaussian"], ids=type)
def test_vectors_are_measured_by_any_operator(operator):
    sensing = Sensing(operator=operator, noise_var=0.0)
    for scenario in (Scenario.of(TARGETS.x[0], sensing), Scenario.of(TARGETS.x, sensing, shape=(64,))):
        data = scenario.simulation()
        assert torch.equal(data.x, TARGETS.x[: scenario.sequences])
        assert torch.allclose(data.y[:, 2], data.A.at(2)(data.x[:, 2]))
        assert compare(Scaled(), scenario).rows[0].nmse == pytest.approx(
            plain_loop(Scaled(), data).mean().item(), rel=1e-5
        )


def test_a_matrix_measures_a_clip_and_an_operator_of_another_shape_is_refused():
    clip, A = generated_scene(2, (8, 8)), TARGETS.A[0, 0]
    _, y, _ = next(Scenario.of(clip, Sensing(operator=A, noise_var=0)).steps())
    assert torch.allclose(y, A @ clip[0].flatten(), atol=1e-5)
    with pytest.raises(ValueError, match="measures signals"):
        compare(Scaled(), clip, Sensing(operator=Gaussian((4, 4))))


def waves(batch, frames, size):
    """Smooth in time and along the vector, so that each sequence looks like a picture."""
    phase, cycles = torch.rand(2, batch, 1, 1, generator=torch.Generator().manual_seed(0))
    return torch.sin(6 * phase + 0.1 * torch.arange(frames)[:, None] + (5 + 30 * cycles) * torch.linspace(0, 1, size))


BATCHES = {
    "targets": TARGETS.x,
    "one row": TARGETS.x[0, :, None],
    "one drifting row": drifting_support().x[0, :, None],
    "drifting": drifting_support(batch=2).x,
    "innovations": sparse_innovations(batch=2).x,
    "square targets": moving_targets(64, batch=2, **SMALL).x,
    "one square sequence": moving_targets(64, **SMALL).x,
    "square innovations": sparse_innovations(128).x,
    "copies": drifting_support(32, size=32, active=4).x.expand(4, -1, -1),
    "smooth": waves(8, 64, 64),
}


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_batch_of_vectors_is_never_taken_for_a_video(name, unit, tmp_path):
    np.save(path := tmp_path / "x.npy", x := unit * BATCHES[name])
    for call in (compare, tune):
        with pytest.raises(ValueError, match=r"two things; say Scenario.of\(x, sensing, shape="):
            call("zero-filling", x)
    with pytest.raises(ValueError, match="two things|--time-axis"):
        compare("zero-filling", path)
    assert Scenario.of(x, shape=x.shape[1:]).shape == x.shape[1:]


def test_the_command_takes_a_doubtful_array_for_a_clip_only_with_its_time_axis(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", waves(8, 64, 64))
    command = shlex.split("tune x.npy --filters zero-filling --frames 1 --crop 8 -o t.json")
    assert [main(command), main([*command, "--time-axis", "first"])] == [1, 0]
    assert "could mean two things" in capsys.readouterr().err


def test_clips_are_taken_and_a_bare_array_is_said_to_be_one():
    noise = torch.rand(3, 8, 8, generator=torch.Generator().manual_seed(0))
    scenes = [
        generated_scene(frames, shape, seed) for frames, shape in ((1, (8, 8)), (9, (16, 90))) for seed in range(8)
    ]
    for x in (*scenes, noise, 1j * scenes[-1], torch.ones(2, 4, 4), torch.eye(8).repeat(2, 1, 1)):
        assert Scenario.of(x).shape == x.shape[1:]
    tables = [str(compare(Scaled(), x)) for x in (noise, Scenario.of(noise, shape=(8, 8)), (255 * noise).byte())]
    assert ["read as a clip" in table for table in tables] == [True, False, False]


def test_a_file_of_sites_is_scored_against_its_truth(tmp_path):
    x = waves(1, 6, 10)[0]
    y = x.masked_fill(torch.eye(6, 10, dtype=torch.bool), torch.nan)
    np.savez(path := tmp_path / "sites.npz", x=x, y=y, noise_var=0.01)
    expected = nmse(y.nan_to_num()[None], x[None]).mean().item()
    assert compare("zero-filling", path).rows[0].nmse == pytest.approx(expected, rel=1e-4)


def test_an_explicit_identity_is_kept_also_by_a_checkpoint(tmp_path):
    filters = [BPDNDF(solver=FISTA(iterations=5), dynamics=dynamics) for dynamics in (Dynamics(), None)]
    for step, path in zip(filters, paths := [tmp_path / f"{name}.safetensors" for name in "ab"], strict=True):
        save_tracker(Tracker(step), path)
    rows = compare([*filters, *paths], TARGETS).rows
    assert [row.told[-1] for row in rows] == ["own dynamics", "dynamics"] * 2
    alone = plain_loop(BPDNDF(solver=FISTA(iterations=5), noise_var=1e-3), TARGETS)
    assert rows[0].nmse == pytest.approx(alone.mean().item(), rel=1e-3)


def test_seeds_that_cannot_draw_anything_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="scored once"):
        compare(Scaled(), TARGETS, seeds=[0, 1])


@pytest.mark.parametrize(
    ("name", "simulate", "own"),
    [
        ("moving-targets", moving_targets, {"measurements": 4, "targets": 2, "turn_probability": 0.5}),
        ("drifting-support", drifting_support, {"measurements": 1, "active": 2, "process_var": 0.5}),
        ("sparse-innovations", sparse_innovations, {"measurements": 1, "changes": 2}),
    ],
)
def test_a_scene_is_its_simulator_and_knows_its_noise(name, simulate, own):
    shared = {"frames": 40, "batch": 50, "size": 4, "noise_var": 0.3, "seed": 2}
    data = Scene(name, **shared)(rate=0.25, dynamics_error=0.5, sparsity=2)
    assert torch.equal(data.y, simulate(**shared, **own).y)
    assert (data.y - (data.A @ data.x[..., None])[..., 0]).var() == pytest.approx(data.noise_var, rel=0.1)


def test_the_recovered_support_is_that_of_a_count_by_hand():
    random = np.random.default_rng(0)
    truth, estimate = random.normal(size=(2, 20, 1, 30)) * (random.random((2, 20, 1, 30)) < [[[[0.3]]], [[[0.6]]]])
    found = support_recovery(torch.tensor(estimate), torch.tensor(truth))
    for share, x, guess in zip(found, truth[:, 0], estimate[:, 0], strict=True):
        largest = {i for i in np.argsort(-abs(guess))[: np.count_nonzero(x)] if guess[i]}
        assert share.item() == pytest.approx(len(largest & set(x.nonzero()[0])) / np.count_nonzero(x))
    assert [row.support for row in compare(["oracle"], TARGETS).rows] == [1]


def test_a_sweep_reaches_the_data_and_adds_the_oracle():
    found = compare(Scaled(), SCENE, sweep={"sparsity": [2, 4]}, seeds=[3, 4], burn_in=1)
    assert [(row.filter, row.point["sparsity"]) for row in found.rows] == [
        (name, count) for count in (2, 4) for name in ("Scaled", "oracle")
    ]
    draws = [SCENE(targets=4, seed=seed) for seed in (3, 4)]
    errors = [
        [
            plain_loop(step, data)[:, 1:].mean()
            for step in (Scaled().with_dynamics(data.dynamics), OracleLeastSquares(data.x != 0))
        ]
        for data in draws
    ]
    assert [row.nmse for row in found.rows[2:]] == pytest.approx(np.mean(errors, 0), rel=1e-4)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_filters_follow_the_swept_value_and_the_others_are_lines_of_reference():
    filters = {"class": Scaled, "by value": {k: [Scaled(k), Scaled(k)] for k in (1, 3)}, "fixed": Scaled(3)}
    found = compare(filters, TARGETS, sweep={"layers": [1, 3]})
    shallow, deep = ([row.nmse for row in found.rows if row.point == {"layers": k}][:3] for k in (1, 3))
    assert deep == pytest.approx([shallow[2]] * 3)
    assert shallow[0] == pytest.approx(shallow[1]) != deep[0]
    lines = error_against("layers", {"": found.rows}).axes[0].lines
    assert [line.get_linestyle() for line in lines] == ["-", "-", "--", "--"]
    assert lines[0].get_xydata() == pytest.approx(np.array([[1, 100 * shallow[0]], [3, 100 * deep[0]]]))


def test_a_sweep_of_iterations_cuts_a_named_filter_short_and_adds_its_exact_form():
    found = compare(Candidate("bpdn-df", {"robust": False}), TARGETS, sweep={"iterations": [2]})
    told = {"noise_var": 1e-3, "dynamics": TARGETS.dynamics}
    expected = [
        plain_loop(BPDNDF(solver=solver, **told), TARGETS).mean().item() for solver in (FISTA(iterations=2), None)
    ]
    assert [row.filter for row in found.rows] == ["bpdn-df", "bpdn-df, exact", "oracle"]
    assert [row.nmse for row in found.rows[:2]] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("filters", "data", "sweep", "message"),
    [
        ("bpdn", TARGETS, {"noise_var": [0.1, 1]}, "nor any filter takes noise_var"),
        ("bpdn", Scenario.of(TARGETS.x[0], Sensing(operator=TARGETS.A[0, 0])), {"rate": [0.1]}, "takes rate"),
        ("bpdn", SCENE, {"layer": [1]}, "nor any filter takes layer"),
        ("bpdn", SCENE, {"rate": []}, "at least one value"),
        ({"mine": {1: "bpdn"}}, SCENE, {"layers": [1, 2]}, "one for each value"),
    ],
)
def test_a_sweep_that_would_change_nothing_is_refused(filters, data, sweep, message):
    with pytest.raises(ValueError, match=message):
        compare(filters, data, sweep=sweep)


@pytest.mark.slow
def test_each_noise_has_its_own_panel_in_the_plot_of_rates():
    sensings = [Sensing(rate=rate, noise_var=noise) for rate in (0.25, 0.5) for noise in (0.01, 0.1, 1)]
    figures = report._plots(compare([Scaled(), "zero-filling"], generated_scene(2, (8, 8)), sensings))
    lines = {name: [len(axes.lines) for axes in figure.axes] for name, figure in figures.items()}
    assert (lines["rate.png"], lines["sweep.png"], lines["error.png"]) == ([2, 2, 2], [2, 2], [2])


def test_a_class_does_not_learn_a_quantity_of_the_data_that_shares_its_name():
    scene = Scene("drifting-support", frames=3, batch=1, size=16, measurements=8, active=2)
    named, instance, _ = compare(["kalman", make_filter("kalman", (16,))], scene, sweep={"process_var": [9.0]}).rows
    assert named.nmse == instance.nmse


def test_a_smoother_that_cannot_use_the_known_dynamics_says_why():
    (row,) = compare(Tracker(BPDNDF(), smooth=True), TARGETS).rows
    assert "dynamics" in row.failure


@pytest.mark.parametrize("name", ["l1-kalman", "homotopy-kalman", "hb-kalman"])
def test_noiseless_data_runs_by_name_as_by_instance(name):
    data = sparse_innovations(2, size=16, measurements=8, changes=2)
    named, instance = compare([name, make_filter(name, (16,))], data).rows
    assert (named.nmse, named.failure) == (instance.nmse, None)


def test_a_checkpoint_scores_alike_as_a_file_and_loaded(tmp_path):
    save_tracker(Tracker(BPDNDF(solver=FISTA(iterations=5))), path := tmp_path / "mine.safetensors")
    stored, loaded = compare([path, load_tracker(path)], TARGETS).rows
    assert (stored.nmse, stored.told) == (loaded.nmse, loaded.told)


def test_a_stored_run_is_reused_only_under_the_same_dynamics(tmp_path):
    scenarios = [Scenario.of(TARGETS, dynamics=lambda x, gain=gain: gain * x) for gain in (0.5, 0.5, 0.6)]
    assert [compare("kalman", each, store=tmp_path).reused for each in scenarios] == [0, 3, 0]


def test_tuning_draws_other_sequences_than_a_comparison():
    seeds = []

    def draw(seed=0):
        seeds.append(seed)
        return SCENE(seed=seed)

    tune(Scaled(), draw, val=draw, trials=1)
    compare(Scaled(), draw)
    assert list(dict.fromkeys(seeds)) == [1000, 2000, 0]


@pytest.mark.slow
def test_the_commands_take_scenes_and_files_with_a_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = "moving-targets --frames 3 --option size=8 --option sparsity=3 --option batch=2 --rate 0.375"
    assert main(shlex.split(f"compare {scene} --filters kalman --sweep noise_var=1e-3,0.1")) == 0
    table = json.loads(Path("report/results.json").read_text())["table"]
    assert table[0]["nmse"] == pytest.approx(compare("kalman", SCENE).rows[0].nmse, rel=1e-4)
    assert (table[1]["filter"], table[1]["support"], table[0]["told"]) == ("oracle", 1, ["noise", "dynamics"])
    assert {"sweep.png", "vectors.png"} <= {path.name for path in Path("report").iterdir()}
    assert main(shlex.split(f"tune {scene} --filters kalman --trials 1 -o t.json")) == 0
    assert load_tunings("t.json")["kalman"].error == pytest.approx(tune("kalman", SCENE, trials=1).error, rel=1e-4)

    x, y, A = (each[0].double() for each in (TARGETS.x, TARGETS.y, TARGETS.A))
    np.savez("own.npz", x=1e9 * x, y=1e9 * y, A=A, noise_var=1e15)
    assert main(shlex.split("tune own.npz --filters kalman --trials 1 -o t.json")) == 0
    expected = compare("kalman", Scenario.of((x, y, A), noise_var=1e-3)).rows[0].nmse
    assert load_tunings("t.json")["kalman"].error == pytest.approx(expected, rel=1e-3)
    assert main(shlex.split("compare moving-targets --crop 8")) == 1
