"""What every filter promises, crossed with all of them."""

import contextlib
import copy
import math
from pathlib import Path

import pytest
import torch
from _pretend_device import pretend
from problems import fake_cuda, measure, randn, sparse_sequence, squared_relative_error
from torch.testing import assert_close

import torch_sparse_kf as skf
import unrolled
from torch_sparse_kf import torch_only
from torch_sparse_kf.catalog import FILTER_NAMES
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import Dense, Scrambled
from torch_sparse_kf.solvers import FISTA


def perturbed(module):
    """Learned parts start at zero, which would hide them."""
    with torch.no_grad():
        for seed, parameter in enumerate(module.parameters()):
            parameter += 0.02 * randn(parameter.shape, seed=seed).to(parameter)
    return module


VECTOR = {name: lambda name=name: skf.make_filter(name, (20,)) for name in FILTER_NAMES if "motion" not in name} | {
    "bpdn-df l1": lambda: skf.BPDNDF(distance="l1"),
    "extended": skf.ExtendedL1Kalman,
    "unrolled rwl1-df": lambda: perturbed(skf.RWL1DF(solver=unrolled.UnrolledFISTA(8), reweightings=2).learn()),
    "unrolled hb-kalman": unrolled.UnrolledHBKalman,
    "lista": lambda: perturbed(skf.BPDNDF(solver=unrolled.LISTA(torch.zeros(12, 20)))),
    "learned reweighting": lambda: perturbed(unrolled.LearnedReweighting(solver=FISTA(iterations=8))),
    "extended kalman": lambda: perturbed(skf.ExtendedKalman(dynamics=unrolled.CorrectedDynamics(None, 20, hidden=4))),
    "sparse learned gain": lambda: perturbed(unrolled.LearnedGain(20, hidden=8, sparse=True, layers=2)),
    "learned gain": lambda: perturbed(unrolled.LearnedGain(20, hidden=8)),
    "unrolled spike-slab": lambda: unrolled.UnrolledSpikeSlab((20,)),
    "low-rank dynamics": lambda: perturbed(skf.BPDNDF(dynamics=unrolled.LinearDynamics(20, rank=2))),
}


def unrolled_for_images(layers=2, kind=skf.RWL1DF, **arguments):
    solver = unrolled.UnrolledISTA(layers, thresholds="subband")
    return perturbed(kind(**({"basis": "dual-tree", "solver": solver} | arguments)))


IMAGE = {
    "image rwl1-df": lambda: skf.make_filter("rwl1-df", (9, 11)),
    "image motion": lambda: unrolled_for_images(dynamics=skf.MotionCompensation(), reweightings=2),
    "image conv": lambda: unrolled_for_images(2, skf.BPDNDF, dynamics=unrolled.ConvDynamics(4)),
    "image conv-gru": lambda: unrolled_for_images(dynamics=unrolled.ConvGRUDynamics(4), reweightings=1),
    "image proximal": lambda: unrolled_for_images(2, skf.BPDN, basis="wavelet", solver=unrolled.LearnedProximal(2)),
    "image learned": lambda: perturbed(unrolled.LearnedFilter(stages=2, channels=8, hidden=4)),
    "image imager": lambda: perturbed(unrolled.LearnedImager(stages=2, channels=8, hidden=4, memory=2, window=2)),
    "image revisit": lambda: perturbed(unrolled.LearnedImager(stages=2, channels=8, hidden=4, memory=2, revisit=[1])),
    "image tv-window": lambda: skf.make_filter("tv-window", (9, 11)),
}
FILTERS = VECTOR | IMAGE
# Tracing takes time for each operation, so these are short, and each transform appears once.
FIXED_LENGTH = {
    name: FILTERS[name]
    for name in ("zero-filling", "kalman", "sparse learned gain", "image learned", "image imager", "image revisit")
} | {
    "dcs-amp": lambda: skf.DCSAMP(iterations=2),
    "unrolled rwl1-df": lambda: perturbed(skf.RWL1DF(solver=unrolled.UnrolledFISTA(2), reweightings=2).learn()),
    "unrolled hb-kalman": lambda: unrolled.UnrolledHBKalman(layers=2),
    "lista": lambda: perturbed(skf.BPDNDF(solver=unrolled.LISTA(torch.zeros(12, 20), 2))),
    "image motion": lambda: unrolled_for_images(1, basis="dct", dynamics=skf.MotionCompensation(2), reweightings=2),
    "image conv": lambda: unrolled_for_images(1, skf.BPDNDF, basis="dct", dynamics=unrolled.ConvDynamics(4)),
    "image conv-gru": lambda: unrolled_for_images(1, dynamics=unrolled.ConvGRUDynamics(4), reweightings=1),
    "image proximal": lambda: perturbed(skf.BPDN(basis="wavelet", solver=unrolled.LearnedProximal(1))),
}
STORED = sorted(Path(__file__).parents[1].glob("fixtures/states_v*/*"))
NOT_DIFFERENTIABLE = {"homotopy-kalman"}
# These only choose a support, or make other outputs than the estimate.
NO_GRADIENT = {name: {"threshold"} for name in ("wl1p", "modcs", "hb-kalman")} | {
    "kf-cs": {"lam", "add", "delete"},
    "image imager": {"uncertainty", "smoother_gain"},
    "image revisit": {"uncertainty", "smoother_gain"},
}
REAL_ONLY = {
    "homotopy-kalman",
    "bpdn-df l1",
    "extended kalman",
    "learned gain",
    "sparse learned gain",
    "unrolled spike-slab",
} | {f"image {name}" for name in ("conv", "conv-gru", "proximal", "learned", "imager", "revisit")}
# On odd and tiny frames at rate 0.7. What is not measured is 0.3 of a frame, and the first five filters leave it out.
ODD_ERRORS = dict.fromkeys(
    ("zero-filling", "view-sharing", "kalman", "hb-kalman", "sparse-kalman"), (0.35, 0.35)
) | dict.fromkeys(("l1-kalman", "homotopy-kalman", "sbl-df", "kf-cs", "spike-slab"), (0.1, 0.4))
ODD_ERRORS["dcs-amp"] = (0.02, 0.2)
every_filter = pytest.mark.parametrize("name", FILTERS)


def case(name, dtype=torch.float64, *, frames=4, filters=FILTERS):
    """A tracker, x (3, frames, ...), y and an operator."""
    tracker = skf.Tracker(filters[name]())
    if name in VECTOR:
        x, y, A = sparse_sequence(dtype=dtype)
        return tracker, x[:, :frames], y[:, :frames], Dense(A[:, :frames])
    x = torch.stack([generated_scene(4, (9, 11), seed)[:frames] for seed in range(3)]).to(dtype)
    A = Scrambled((9, 11), 0.5)
    return tracker, x, measure(A, x), A


def sample(A, index):
    return Dense(A.weight[index]) if isinstance(A, Dense) else A


@pytest.mark.slow
@every_filter
@pytest.mark.filterwarnings("ignore::torch_sparse_kf.ConvergenceWarning")  # the bad neighbour is pure noise
def test_batched_equals_one_by_one_whatever_the_neighbours_are(name):
    tracker, _, y, A = case(name)
    y[1] = 1e5 * randn(*y[1].shape)
    y[1, 1, :3] = y[1, 2] = math.nan
    with torch.no_grad():
        together = tracker(y, A).x
        for index in range(3):
            assert squared_relative_error(tracker(y[index : index + 1], sample(A, index)).x[0], together[index]) < 1e-10


@pytest.mark.slow
@every_filter
@torch.no_grad()  # a loaded state has no graph, which can choose a kernel that rounds differently
def test_streaming_and_a_saved_state_equal_the_whole_sequence(name, tmp_path):
    tracker, x, y, A = case(name, torch.float32)
    whole, state = tracker(y, A).x, None
    assert (whole.shape, whole.dtype) == (x.shape, torch.float32)
    for t in range(4):
        estimate, state = tracker.step(y[:, t], A, state)
        assert torch.equal(estimate, whole[:, t])
        state.save(tmp_path / "state.safetensors")
        state = tracker.load_state(tmp_path / "state.safetensors")


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_every_kind_of_state_that_was_stored_still_opens_and_goes_on(path):
    """Each file is the state after two frames."""
    tracker, x, y, A = case(path.stem.replace("_", " "), torch.float32)
    state = tracker.load_state(path)
    assert state.frame == 2
    unbroken = tracker(y, A).x.detach()
    assert squared_relative_error(state.x, x[:, 1]) < 0.7
    assert squared_relative_error(tracker.step(y[:, 2], A, state)[0], x[:, 2]) < 0.7
    assert squared_relative_error(state.x, unbroken[:, 1]) < 1e-8
    assert squared_relative_error(tracker.step(y[:, 2], A, state)[0], unbroken[:, 2]) < 1e-8


@pytest.mark.slow
def test_every_kind_of_state_has_a_stored_example():
    kinds = {type(tracker.filter.start(x[:, 0], A)) for tracker, x, _, A in map(case, FILTERS)}
    assert kinds <= {type(skf.Tracker(skf.BPDN()).load_state(path)) for path in STORED}


@every_filter
def test_leaves_inputs_states_and_the_random_state_alone(name):
    random_state = torch.get_rng_state()
    tracker, x, y, A = case(name)
    with torch.no_grad():
        state = tracker.step(y[:, 0], A, x[:, 0])[1]
        y[0, 1, 0] = math.nan
        watched = [x, y, *A.buffers(), *(field for field in vars(state).values() if torch.is_tensor(field))]
        before = copy.deepcopy(watched)
        tracker.step(y[:, 1], A, state)[0].zero_()
    assert_close(watched, before, atol=0, rtol=0, equal_nan=True)
    assert torch.equal(random_state, torch.get_rng_state())


@pytest.mark.slow
@every_filter
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_only_scale_the_result(name, factor):
    tracker, _, y, A = case(name, torch.float32, frames=3)
    with torch.no_grad():
        assert squared_relative_error(tracker(factor * y, A).x / factor, tracker(y, A).x) < 1e-6


@pytest.mark.slow
@every_filter
def test_zeros_and_missing_data_give_finite_values_and_gradients(name):
    tracker, _, y, A = case(name)
    y[0], y[1, 0], y[2, 2], y[2, 1, :4] = 0, math.nan, math.nan, math.nan
    tracker.filter.learn()
    x = tracker(y.requires_grad_(), A).x
    assert x.isfinite().all()
    assert not x[0].any()
    assert x.requires_grad == (name not in NOT_DIFFERENTIABLE)
    if x.requires_grad:
        x.square().sum().backward()
        parts = {"y": y} | {key: part for key, part in tracker.filter.named_parameters() if part.requires_grad}
        assert {key.split(".")[0] for key, part in parts.items() if part.grad is None} == NO_GRADIENT.get(name, set())
        assert all(part.grad.isfinite().all() for part in parts.values() if part.grad is not None)
        assert y.grad[1:].any()


@pytest.mark.slow
@every_filter
def test_a_dropped_frame_is_the_prediction(name):
    tracker, _, y, A = case(name)
    state = tracker(y[:, :2], Dense(A.weight[:, :2]) if name in VECTOR else A).state
    assert_close(tracker.step(y[:, 2] * math.nan, A, state)[0], tracker.filter.predict(state).x)


@pytest.mark.slow
@every_filter
def test_precision_follows_the_inputs_after_the_module_moves(name):
    tracker, _, y, A = case(name, frames=2)
    with torch.no_grad():
        exact = tracker(y, A).x
        single = Dense(A.weight.float()) if name in VECTOR else A
        assert squared_relative_error(tracker.double()(y.float(), single).x, exact) < 1e-8
        assert squared_relative_error(tracker.float()(y, A).x, exact) < 1e-12


@pytest.mark.slow
@every_filter
def test_half_precision_and_autocast_go_forward_and_backward(name):
    tracker, _, y, A = case(name, torch.float32, frames=2)
    rounded = y.bfloat16().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        x = tracker(rounded, A).x
    assert x.dtype == torch.bfloat16
    assert squared_relative_error(x.float(), tracker(rounded.detach().float(), A).x.detach()) < 1e-4
    assert x.requires_grad == (name not in NOT_DIFFERENTIABLE)
    if x.requires_grad:
        x.float().square().sum().backward()
        assert rounded.grad.isfinite().all()


@pytest.mark.slow
@every_filter
def test_complex_data_with_real_weights_works_or_is_refused_by_name(name):
    tracker, _, y, A = case(name, frames=2)
    phase = complex(0.6, 0.8)
    with torch.no_grad(), pytest.raises(ValueError, match="complex") if name in REAL_ONLY else contextlib.nullcontext():
        turned = tracker(phase * y, A).x
        assert turned.dtype == torch.complex128
        assert squared_relative_error(turned / phase, tracker(y + 0j, A).x) < 1e-8


@pytest.mark.slow
@every_filter
def test_the_torch_path_agrees_with_the_kernels(name):
    tracker, _, y, A = case(name, frames=2)
    with torch.no_grad():
        compiled = tracker(y, A).x
        with torch_only():
            assert squared_relative_error(tracker(y, A).x, compiled) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTER_NAMES)
@pytest.mark.parametrize("shape", [(13, 13), (2, 3)])
def test_odd_and_tiny_frames_keep_their_shape(name, shape):
    x, A = generated_scene(2, shape)[None], Scrambled(shape, 0.7)
    with torch.no_grad():
        estimate = skf.Tracker(skf.make_filter(name, shape))(measure(A, x), A).x
    assert estimate.shape == x.shape
    assert squared_relative_error(estimate, x) < ODD_ERRORS.get(name, (0.02, 0.02))[shape == (2, 3)]


@pytest.mark.slow
@pytest.mark.parametrize("name", FIXED_LENGTH)
def test_fixed_length_steps_compile_whole(name):
    tracker, _, y, A = case(name, torch.float32, filters=FIXED_LENGTH)
    state, y, A = FIXED_LENGTH[name]()(None, y[:, 0], A.at(0)).detach(), y[:, 1], A.at(1)  # by a twin: ours is cold
    y[0, 0] = math.nan
    torch.compiler.reset()
    compiled = torch.compile(tracker.step, fullgraph=True, backend="eager")
    assert squared_relative_error(compiled(y, A, state)[0], tracker.step(y, A, state)[0].detach()) < 1e-8
    if name in ("unrolled rwl1-df", "image learned", "image imager", "image revisit"):
        compiled(y, A, state.replace(frame=2))  # the compiler takes a number for a constant until it has seen a second
        with torch.compiler.set_stance("fail_on_recompile"):
            twin = case(name, torch.float32, filters=FIXED_LENGTH)[3]
            later = twin.at(2) if name in IMAGE else A
            state = state.replace(operator=twin.at(1)) if name == "image revisit" else state  # of the same instrument
            assert [compiled(y, later, state.replace(frame=t))[1].frame for t in (3, 32, 33)] == [4, 33, 34]


@pytest.mark.slow
@pytest.mark.parametrize("name", FIXED_LENGTH)
def test_fixed_length_steps_stay_on_the_device_and_never_read_a_value(name):
    tracker, _, y, A = case(name, torch.float32, filters=FIXED_LENGTH)
    with fake_cuda():
        y = torch.empty(y[:, 0].shape, device="cuda")
        A = torch.empty(3, 12, 20, device="cuda") if name in VECTOR else A
        estimate, state = tracker.step(y, A, tracker.step(y, A)[1])
    assert {field.device.type for field in (estimate, *vars(state).values()) if torch.is_tensor(field)} == {"cuda"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unrolled rwl1-df", "image conv", "image conv-gru", "image learned", "image imager"])
def test_an_unrolled_step_exports(name):
    tracker, _, y, A = case(name, torch.float32, filters=FIXED_LENGTH)
    state = tracker.step(y[:, 0], A)[1].detach()

    class Step(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.filter, self.A = tracker.filter, A.at(1)

        def forward(self, state, y):
            return self.filter(state, y, self.A)

    exported = torch.export.export(Step(), (state, y[:, 1].clone())).module()
    for _ in range(3):
        expected, state = Step()(state, y[:, 2]), exported(state, y[:, 2].clone())
        assert_close(state.x, expected.x, atol=1e-4, rtol=1e-4)
    assert state.frame == 4


@pytest.mark.cuda
@every_filter
def test_the_gpu_agrees_with_the_cpu(name):
    tracker, _, y, A = case(name)
    with torch.no_grad():
        on_cpu = tracker(y, A).x
        assert squared_relative_error(tracker.cuda()(y.cuda(), A.cuda()).x.cpu(), on_cpu) < 1e-8


@pytest.mark.slow
@every_filter
@torch.no_grad()
def test_apples_gpus_need_no_double_precision_and_no_complex_factorisation(name):
    tracker, _, y, A = case(name, torch.float32, frames=2)
    y = y[:1] if name in REAL_ONLY else complex(0.6, 0.8) * y[:1]
    A = Dense(A.weight[:1]) if name in VECTOR else A
    expected = tracker(y, A).x
    with pretend("mps"):
        x = tracker.to("mps")(y.to("mps"), A.to("mps")).x
        assert x.device.type == "mps"
        assert squared_relative_error(x.cpu(), expected) < 1e-5
