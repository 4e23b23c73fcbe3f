import dataclasses
import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from problems import measure, randn, sparse_sequence, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import (
    BPDNDF,
    RWL1DF,
    HomotopyKalman,
    KalmanFilter,
    State,
    TimeVarying,
    Tracker,
    TVWindow,
    make_filter,
)
from torch_sparse_kf.catalog import FILTER_NAMES
from torch_sparse_kf.data import generated_scene, sparse_innovations
from torch_sparse_kf.operators import Blocks, Dense, Scrambled
from torch_sparse_kf.solvers import FISTA


def tracker(dynamics=None, **options):
    return Tracker(BPDNDF(0.02, 0.2, dynamics=dynamics, solver=FISTA(iterations=15)), **options)


def test_every_layout_of_a_matrix_means_the_same():
    _, y, A = sparse_sequence()
    for given, meant in ((A[0, 0], A[:1, :1]), (A[0], A[:1]), (A[:, :1], A[:, :1]), (Dense(A[0]), A[:1])):
        assert_close(tracker()(y, given).x, tracker()(y, meant.expand_as(A).contiguous()).x)


def test_every_form_of_dynamics_means_the_same():
    _, y, A = sparse_sequence()
    F = torch.eye(20).double().roll(1, 0)
    layer = torch.nn.Linear(20, 20, bias=False, device="meta")
    layer.weight = torch.nn.Parameter(F)
    expected = tracker(lambda x: x.roll(1, -1))(y, A).x
    for dynamics in (F, F.expand(4, -1, -1), F.expand(3, 4, -1, -1), Dense(F), layer):
        assert_close(tracker(dynamics)(y, A).x, expected)
    powers = torch.stack([F.matrix_power(t) for t in range(4)])
    assert_close(tracker(powers)(y, A).x, tracker(TimeVarying(lambda x, t: x.roll(t, -1)))(y, A).x)


def test_a_sequence_can_be_tracked_in_pieces():
    x, y, A = sparse_sequence()
    seeded = Scrambled(20, rows=12)
    for y_all, whole, first, second in ((y, A, A[:, :2], A[:, 2:]), (measure(seeded, x), seeded, seeded, seeded)):
        state = tracker()(y_all[:, :2], first).state
        assert_close(tracker()(y_all[:, 2:], second, state).x, tracker()(y_all, whole).x[:, 2:])


def test_a_missing_measurement_is_a_deleted_row():
    _, y, A = sparse_sequence()
    converged = Tracker(RWL1DF())
    assert_close(converged(y.index_fill(2, torch.tensor([0]), math.nan), A).x, converged(y[..., 1:], A[:, :, 1:]).x)


def test_the_first_mean_is_the_first_prediction():
    x, y, A = sparse_sequence()
    assert_close(tracker(lambda x: 2 * x)(y * math.nan, A, x[:, 0]).x[:, 1], 4 * x[:, 0])


def test_truncation_cuts_gradients_and_recomputation_keeps_them():
    _, y, A = sparse_sequence()

    def gradient(**options):
        return torch.autograd.grad(tracker(**options)(y.requires_grad_(), A).x[:, -1].sum(), y)[0]

    assert gradient().abs().sum((0, 2)).all()
    assert gradient(truncate=2).abs().sum((0, 2)).bool().tolist() == [False, False, True, True]
    assert_close(gradient(recompute=True), gradient())


def test_records_and_progress(capsys):
    _, y, A = sparse_sequence()
    out = tracker()(y, A, record=["z"], progress=True)
    assert_close(out.records["z"], out.x)
    assert "100%" in capsys.readouterr().err
    with pytest.raises(dataclasses.FrozenInstanceError):
        out.state.x = out.x


def test_a_state_of_format_1_still_opens():
    state = tracker().load_state(Path(__file__).parent / "fixtures" / "state_v1.safetensors")
    assert (state.frame, state.memory, state.converged.tolist()) == (1, None, [True])
    assert_close(state.x, torch.tensor([[2 + 0j, 0.5j]]), atol=1e-3, rtol=0)
    assert tracker().step(randn(1, 2, dtype=torch.complex64), torch.eye(2), state)[1].frame == 2


def test_a_file_that_is_no_state_is_named(tmp_path):
    (path := tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(ValueError, match="notes.txt is not a tracker state"):
        tracker().load_state(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, A: tracker()(y[0], A), r"y must have shape \(B, T, M\)"),
        (lambda y, A: tracker()(y[..., :5], A), "y must have shape"),
        (lambda y, A: tracker()(y, A[:, 0]), "A has 3 frames but y has 4"),
        (lambda y, A: tracker()(y, A[:2]), "2 samples"),
        (lambda y, A: tracker()(y / 0, A), "y must be finite"),
        (lambda y, A: tracker()(y, A * math.nan), "A must be finite"),
        (lambda y, A: tracker()(y, A, torch.zeros(5)), "first mean must have shape"),
        (lambda y, A: tracker()(y, A, record=["w"]), "record must be one of"),
        (lambda y, A: tracker().step(y[:, 0], A), "for one frame"),
        (lambda y, A: tracker(torch.eye(3))(y, A), "dynamics act on 3"),
        (lambda y, A: tracker(lambda x: x[:, :3])(y, A), "dynamics must keep"),
        (lambda y, A: tracker()(y.numpy(), A), "y must be a torch.Tensor"),
        (lambda y, A: Tracker(BPDNDF), "Filter instance"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*sparse_sequence()[1:])


@pytest.mark.slow
def test_the_filters_load_neither_lightning_nor_matplotlib():
    code = "import sys; from torch_sparse_kf import *; print({'lightning', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


WINDOWED = {
    "homotopy": lambda: HomotopyKalman(tau=0.05, window=3),
    "tv-window": lambda: TVWindow(window=3, iterations=3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WINDOWED)
@pytest.mark.parametrize("frames", [1, 2, 5])
def test_with_a_lag_each_frame_is_in_its_place_and_sees_just_so_far(name, frames):
    x, y, A = sparse_sequence(frames=frames)
    lagging = Tracker(WINDOWED[name](), lag=2)
    out = lagging(y, A, record=["x"])
    assert (out.x.shape, out.converged.shape) == (x.shape, x.shape[:2])
    assert_close(out.records["x"], Tracker(WINDOWED[name]())(y, A).x)
    assert_close(out.x[:, -1], out.records["x"][:, -1])
    streamed = list(lagging.stream(zip(y.unbind(1), A.unbind(1), strict=True)))
    assert_close(torch.stack([estimate.x for estimate in streamed], 1), out.x)
    if frames == 5:
        changed = lagging(y.index_fill(1, torch.tensor([3]), 0.3), A).x != out.x
        assert changed.any(2).any(0).tolist() == [False, True, True, True, True]


def test_a_lag_improves_the_homotopy():
    data = sparse_innovations(frames=25, changes=5)
    causal, lagging = (Tracker(HomotopyKalman(tau=0.1), lag=lag)(data.y, data.A).x for lag in (0, 4))
    assert (
        squared_relative_error(lagging[:, 5:20], data.x[:, 5:20])
        < squared_relative_error(causal[:, 5:20], data.x[:, 5:20]) / 2
    )


def test_a_stream_reads_no_further_than_its_lag():
    _, y, A = sparse_sequence()
    frames = iter(zip(y.unbind(1), A.unbind(1), strict=True))
    assert next(Tracker(WINDOWED["homotopy"](), lag=1).stream(frames)).state.frame == 2
    assert len(list(frames)) == 2


def test_a_lag_without_a_window_or_with_error_bars_is_refused():
    with pytest.raises(ValueError, match="no past frames"):
        tracker(lag=1)
    with pytest.raises(ValueError, match="only 3 frames"):
        Tracker(WINDOWED["homotopy"](), lag=3)
    with pytest.raises(ValueError, match="lag=0"):
        Tracker(WINDOWED["homotopy"](), lag=1)(*sparse_sequence()[1:], record=["std"])


def test_recorded_error_bars_are_offered():
    _, y, A = sparse_sequence()
    out = Tracker(KalmanFilter())(y, A, record=["std"])
    assert_close(out.std[:, -1], out.state.std)
    with pytest.raises(AttributeError, match="record="):
        _ = tracker()(y, A).std


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTER_NAMES)
def test_measurements_may_have_any_axes(name):
    A = Blocks(randn(3, 4), (4, 6))
    y, tracking = measure(A, generated_scene(2, (4, 6))[None].double()), Tracker(make_filter(name, (4, 6)))
    y[0, 1, 1, 2] = math.nan
    assert y.shape == (1, 2, 2, 3, 3)
    assert_close(tracking(y, A).x, tracking(y.flatten(2), A.flattened()).x)


def test_a_state_of_another_package_is_not_taken_for_ours(tmp_path):
    ours = tracker()(*sparse_sequence()[1:]).state
    theirs = type("L1State", (State,), {"__module__": "their_package.states"})(x=ours.x)
    for state in (ours, theirs):
        state.save(tmp_path / "state")
        assert type(tracker().load_state(tmp_path / "state")) is type(state)
    assert type(tracker().load_state(Path(__file__).parent / "fixtures" / "state_v1.safetensors")) is type(ours)
