import math
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import measure, randn, sparse_sequence, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import (
    BPDN,
    BPDNDF,
    RWL1,
    RWL1DF,
    WL1P,
    ImageSteps,
    ModifiedCS,
    MotionCompensation,
    Tracker,
    make_filter,
)
from torch_sparse_kf.data import generated_scene, moving_targets
from torch_sparse_kf.metrics import nmse
from torch_sparse_kf.operators import DCT, Dense, Dictionary, Noiselet, Operator, PixelMask, Scrambled
from torch_sparse_kf.solvers import FISTA


def minimiser(A, y, penalty, complex=False):
    z = cp.Variable(A.shape[1], complex=complex)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ z - y) / 2 + penalty(z))).solve(cp.CLARABEL)
    return z.value


@pytest.mark.slow
@pytest.mark.parametrize(("penalty", "dtype"), [("l2", torch.float64), ("l2", torch.complex128), ("l1", torch.float64)])
def test_bpdn_df_matches_cvxpy_in_a_basis_with_dynamics(penalty, dtype):
    _, y, A = sparse_sequence(batch=1, frames=3, dtype=dtype)
    F, W = torch.eye(20).double() + 0.05 * randn(20, 20), DCT(20).matrix(y)[0].numpy()
    ours = Tracker(BPDNDF(0.05, 0.03, distance=penalty, basis="dct", dynamics=F))(y, A).x[0]
    prediction = np.zeros(20)
    for t in range(3):

        def terms(z, p=prediction):
            return 0.05 * cp.norm1(z) + 0.03 * (
                cp.sum_squares(W @ z - p) / 2 if penalty == "l2" else cp.norm1(z - W.T @ p)
            )

        x = W @ minimiser(A[0, t].numpy() @ W, y[0, t].numpy(), terms, y.is_complex())
        np.testing.assert_allclose(ours[t], x, atol=5e-4)
        prediction = F.numpy() @ x


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_rwl1_df_matches_its_recursion_in_cvxpy(dtype):
    _, y, A = sparse_sequence(batch=1, frames=2, dtype=dtype)
    ours, z = Tracker(RWL1DF(0.01, 0.2, 0.7, reweightings=2))(y, A).x[0], np.zeros(20)
    for t in range(2):
        prediction = z
        for _ in range(2):
            weights = 0.01 / (0.7 * abs(z) + abs(prediction) + 0.2)
            z = minimiser(A[0, t].numpy(), y[0, t].numpy(), lambda v, w=weights: w @ cp.abs(v), y.is_complex())
        np.testing.assert_allclose(ours[t], z, atol=5e-4)


@pytest.mark.parametrize(("step", "discount"), [(WL1P(0.1, 0.5, 0.3), 0.3), (ModifiedCS(0.1, 0.5), 0.0)])
def test_support_weighted_filters_match_cvxpy(step, discount):
    x, y, A = sparse_sequence(batch=1)
    weights = 0.1 * np.where(x[0, 0].abs() > 0.5, discount, 1)
    expected = minimiser(A[0, 1].numpy(), y[0, 1].numpy(), lambda z: weights @ cp.abs(z))
    np.testing.assert_allclose(step(x[:, 0], y[:, 1], A[:, 1]).x[0], expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [FISTA(tol=1e-13), FISTA(iterations=6)], ids=repr)
@pytest.mark.parametrize(
    "build",
    [
        lambda lam, other, **rest: BPDN(lam, **rest),
        lambda lam, other, **rest: RWL1(lam, other, reweightings=2, **rest),
        lambda lam, other, **rest: BPDNDF(lam, other, **rest),
        lambda lam, other, **rest: BPDNDF(lam, other / 10, distance="l1", **rest),
        lambda lam, other, **rest: RWL1DF(lam, other, other, reweightings=2, **rest),
    ],
)
def test_gradcheck_through_time(build, solver):
    _, y, A = sparse_sequence(batch=2, frames=2, rows=6, size=8)
    constants = torch.tensor(0.05).double(), torch.tensor(0.3).double()
    inputs = [part.clone().requires_grad_() for part in (y, A, torch.eye(8) + 0.1 * randn(8, 8), *constants)]

    def track(y, A, F, lam, other):
        return Tracker(build(lam, other, dynamics=F, solver=solver))(y, A).x

    assert torch.autograd.gradcheck(track, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.slow
def test_a_dictionary_learns_through_converged_solves():
    x, y, A = sparse_sequence(frames=2)
    basis = Dictionary(20, randn(20, 24)).double()
    tracker = Tracker(BPDN(0.05, basis=basis, solver=FISTA(tol=1e-2)))
    optimizer, errors = torch.optim.Adam(basis.parameters(), 0.1), []
    for _ in range(25):
        error = (tracker(y, A).x - x).square().sum()
        optimizer.zero_grad(), error.backward(), optimizer.step()
        errors.append(error.item())
    assert errors[-1] < errors[0] / 5


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{"lam": 6e-3, "eta": 0.05}, {"noise_var": 1e-3}, {}])
def test_moving_targets_steady_state(arguments):
    scene = moving_targets(30, batch=4)
    estimate = Tracker(RWL1DF(**arguments, dynamics=scene.dynamics))(scene.y, scene.A).x
    assert nmse(estimate, scene.x)[:, 20:].mean() <= 0.005


def test_moving_targets_dynamics_miss_only_the_turns():
    scene = moving_targets(30, batch=4, targets=1, turn_probability=0.25)
    missed = [(scene.dynamics.at(t)(scene.x[:, t - 1]) != scene.x[:, t]).any(1) for t in range(1, 30)]
    assert 0.15 < torch.stack(missed).float().mean() < 0.35


@pytest.mark.slow
@pytest.mark.parametrize("noise_var", [1e-5, 1e-2])
def test_the_noise_is_estimated(noise_var):
    scene = moving_targets(25, batch=3, noise_var=noise_var, measurements=120)
    estimated = Tracker(RWL1DF(dynamics=scene.dynamics))(scene.y, scene.A).state.noise_var
    assert (estimated / noise_var).log2().abs().max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("image", [False, True])
def test_mirror_patterns_are_as_good_as_centred_ones(image):
    x = generated_scene(8, (24, 24))[None] + 1 if image else moving_targets(1).x.expand(1, 8, -1)
    patterns = (randn(8, 160, 576) > 0).float()
    noise, errors = 0.05 * randn(1, 8, 160, dtype=torch.float32), []
    for matrices in (patterns, patterns - 0.5):
        A = Dense(matrices, x.shape[2:])
        estimate = Tracker(make_filter("rwl1-df", x.shape[2:]))(measure(A, x) + noise, A).x
        errors.append(squared_relative_error(estimate[:, 3:], x[:, 3:]))
    assert errors[1] < 0.05
    assert 10 * math.log10(errors[0] / errors[1]) < 1


@pytest.mark.parametrize("name", ["bpdn", "bpdn-df", "rwl1-df", "wl1p", "modcs", "dcs-amp"])
def test_a_bright_background_costs_an_image_little(name):
    x, A, tracker = generated_scene(5, (32, 32))[None], Noiselet((32, 32)), Tracker(make_filter(name, (32, 32)))
    plain, bright = (tracker(measure(A, x + level), A).x - level for level in (0, 10))
    assert squared_relative_error(bright[:, 3:], x[:, 3:]) < 1.3 * squared_relative_error(plain[:, 3:], x[:, 3:])


def test_a_flat_image_is_recovered():
    x, A = torch.full((1, 3, 32, 32), 200.0), Noiselet((32, 32))
    assert squared_relative_error(Tracker(make_filter("rwl1-df", (32, 32)))(measure(A, x), A).x, x) < 1e-8


@pytest.mark.slow
def test_dynamics_and_motion_each_help_on_video():
    x, A = generated_scene(12, (64, 64), seed=1)[None], Noiselet((64, 64), 0.15)
    errors = [
        squared_relative_error(Tracker(make_filter(name, (64, 64)))(measure(A, x), A).x[:, 6:], x[:, 6:])
        for name in ("zero-filling", "bpdn", "rwl1-df", "rwl1-df-motion")
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[2] < errors[1] / 2


@pytest.mark.parametrize("kind", [BPDN, RWL1])
def test_frame_by_frame_filters_keep_nothing_of_earlier_frames(kind):
    x, A = generated_scene(2, (16, 16))[None], Noiselet((16, 16))
    y, tracker = measure(A, x), Tracker(kind(basis="dual-tree"))
    assert_close(tracker(y, A).x[:, 1], tracker.step(y[:, 1], A.at(1))[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BPDN(-1.0), "lam must be"),
        (lambda: BPDNDF(kappa=math.inf), "kappa must be"),
        (lambda: BPDNDF(distance="l3"), "distance must be"),
        (lambda: RWL1DF(eta=0.0), "eta must be"),
        (lambda: RWL1DF(reweightings=0), "reweightings must be"),
        (lambda: RWL1DF(basis="curvelet"), "basis must be"),
        (lambda: RWL1DF().learn("kappa"), "constant to learn"),
        (lambda: make_filter("bpdn", (4,), eta=1), "an argument of bpdn"),
        (lambda: BPDN(basis=DCT(3))(None, torch.ones(1, 2), torch.eye(2)), "basis makes signals"),
        (lambda: RWL1DF(dynamics=MotionCompensation())(None, torch.ones(1, 2), torch.eye(2)), "needs images"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_modified_cs_does_not_lose_moving_targets():
    scene = moving_targets(25, batch=4)
    estimate = Tracker(ModifiedCS(noise_var=1e-3, dynamics=scene.dynamics))(scene.y, scene.A).x
    assert nmse(estimate, scene.x)[:, 15:].mean() < 0.03


@pytest.mark.parametrize("name", ["rwl1-df", "tv-window"])
@pytest.mark.parametrize("deviation", [0.01, 0.1, 0.4])
def test_a_still_noisy_image_is_averaged(name, deviation):
    x, A = generated_scene(1, (48, 48))[None].expand(1, 6, -1, -1), PixelMask((48, 48), 1)
    y = measure(A, x) + deviation * randn(1, 6, 48 * 48, dtype=torch.float32)
    estimate = Tracker(make_filter(name, (48, 48), noise_var=deviation**2))(y, A).x
    assert (estimate - x)[:, -1].square().mean() < deviation**2 / 4


def test_averaging_does_not_smear_something_small_that_moves():
    x, A = torch.zeros(1, 6, 48, 48), PixelMask((48, 48), 1)
    x[0, :5, 10:13, 10:13] = x[0, 5, 30:33, 30:33] = 1
    y = measure(A, x) + 0.1 * randn(1, 6, 48 * 48, dtype=torch.float32)
    last = Tracker(make_filter("rwl1-df", (48, 48), noise_var=0.01))(y, A).x[0, -1]
    assert last[30:33, 30:33].mean() > 0.7 > 0.3 > last[10:13, 10:13].mean()


def test_the_first_frame_is_as_good_as_total_variation():
    x, A = generated_scene(1, (48, 48)), Scrambled((48, 48))
    plain, default, total_variation = (
        squared_relative_error(make_filter(name, (48, 48), **arguments)(None, A(x), A).x, x)
        for name, arguments in (
            ("rwl1-df", {"image_steps": ImageSteps(first_frame=False)}),
            ("rwl1-df", {}),
            ("tv-window", {}),
        )
    )
    assert default < min(0.7 * plain, 1.25 * total_variation)


@pytest.mark.parametrize("name", ["bpdn", "rwl1-df", "dcs-amp"])
@pytest.mark.parametrize("shape", [(33, 33), (50, 21)])
def test_sides_that_do_not_suit_the_wavelet_get_no_dark_border(name, shape):
    x, A = torch.full((1, 3, *shape), 0.5), Scrambled(shape, 0.5)
    assert (Tracker(make_filter(name, shape))(measure(A, x), A).x[:, -1] - 0.5).abs().max() < 0.025


@pytest.mark.parametrize("name", ["rwl1-df", "dcs-amp", "homotopy-kalman", "l1-kalman"])
def test_a_state_of_format_1_in_a_padded_basis_goes_on(name):
    """Each file is the state after two frames."""
    x, A = generated_scene(3, (5, 6))[None], Scrambled((5, 6), 0.7)
    tracker = Tracker(make_filter(name, (5, 6)))
    state = tracker.load_state(Path(__file__).parents[1] / "fixtures" / "padded_states_v1" / f"{name}.safetensors")
    estimate, later = tracker.step(measure(A, x)[:, 2], A, state)
    assert later.frame == 3
    assert squared_relative_error(estimate, x[:, 2]) < 2 * squared_relative_error(state.x, x[:, 2])


class Amplifier(Operator):
    gain = 1.0

    def forward(self, x):
        return self.gain * x

    def norm(self, like):
        return like.new_full((1,), self.gain)

    def row_energy(self, like):
        return like.new_full((1, self.out_size), self.gain**2)


def test_an_operator_that_works_out_its_own_sizes_is_asked_again_once_it_has_changed():
    step, y, used, fresh = BPDNDF(solver=FISTA(iterations=5)), randn(2, 4), Amplifier(4, 4), Amplifier(4, 4)
    step(None, y, used)
    used.gain = fresh.gain = 3.0
    torch.testing.assert_close(step(None, y, used).x, step(None, y, fresh).x)
