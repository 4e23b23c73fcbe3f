import itertools
import math

import pytest
import torch
from problems import randn
from torch import nn
from torch.testing import assert_close

from torch_sparse_kf import FieldKalman, KalmanFilter, StateSpace, Tracker, choose_sensors
from torch_sparse_kf.operators import Identity
from unrolled import learn_dynamics, load_tracker, save_tracker

N, K = 7, 2
PLAIN = dict(order=1, shrinkage=0.0, power=1.0, dof=math.inf, standardise=False, kinds=1, recency=0.0)


def arguments(**changes):
    F = torch.tensor([[0.9, 0.3, -0.2, 0.0], [-0.3, 0.8, 0.1, -0.1]]).double()
    parts = dict(
        mean=5 + randn(N), modes=randn(N, K + 1, seed=1), F=F, process_var=torch.tensor([[0.5, 0.2], [0.2, 0.3]])
    )
    parts |= dict(
        initial_var=torch.eye(2 * K), leftover_var=0.1 + randn(N, seed=2).square(), persistence=torch.zeros(N)
    )
    parts |= dict(noise_var=torch.full((N,), 0.25), season=0.2 * randn(1, 3, K + 1, seed=3))
    return {name: part.double() for name, part in parts.items()} | changes


def with_gaps(y, share, seed=0):
    return y.masked_fill(torch.rand(y.shape, generator=torch.Generator().manual_seed(seed)) < share, math.nan)


def brute_force(field, y, A, lag):
    """A dense model of amplitudes and leftovers for each first phase, mixed by their likelihoods."""
    top = torch.cat([field.F, torch.eye(K, 2 * K)])
    F = torch.block_diag(top, torch.zeros(N, N))
    Q = torch.block_diag(field.process_var, torch.zeros(K, K), field.leftover_var.diag())
    first = F @ torch.block_diag(field.initial_var, torch.zeros(N, N)) @ F.T + Q
    sites = torch.cat([field.modes[:, :K], torch.zeros(N, K), torch.eye(N)], 1)
    model, found = StateSpace(F, A @ sites, Q, 0.25, initial_var=first), []
    for phase in range(3):
        usual = field.mean + field.season[0, (phase + torch.arange(len(y))) % 3] @ field.modes.T
        posterior = model.smooth(rest := y - usual @ A.T, lag=lag)
        ends = range(1, len(y) + 1) if lag == 0 else [len(y)] * len(y)
        likelihood = torch.stack([model.log_likelihood(rest[:end]) for end in ends])
        found.append((likelihood, usual + posterior.x @ sites.T, (sites @ posterior.covariance * sites).sum(2)))
    likelihood, x, variance = map(torch.stack, zip(*found, strict=True))
    mean = (likelihood.softmax(0)[..., None] * x).sum(0)
    return mean, (likelihood.softmax(0)[..., None] * (variance + (x - mean).square())).sum(0).sqrt()


@pytest.mark.parametrize("smooth", [False, True])
def test_it_is_the_exact_posterior_over_states_and_phases(smooth):
    field, y = FieldKalman(**arguments()), with_gaps(5 + randn(2, 8, N, seed=4), 0.5)
    y[:, 5] = math.nan
    track = Tracker(field, smooth=smooth)(y, Identity(N), record=["std"])
    for sample in range(2):
        x, std = brute_force(field, y[sample], torch.eye(N).double(), None if smooth else 0)
        assert_close(track.x[sample], x, atol=1e-5, rtol=0)
        assert_close(track.std[sample], std, atol=1e-4, rtol=0)


@pytest.mark.parametrize("rows", [2, 9])
def test_rows_that_mix_sites_give_the_exact_mean(rows):
    field, A = FieldKalman(**arguments()), randn(rows, N, seed=5)
    y = with_gaps((5 + randn(1, 6, N, seed=4)) @ A.T, 0.2)
    assert_close(Tracker(field)(y, A).x[0], brute_force(field, y[0], A, 0)[0], atol=1e-5, rtol=0)


def test_a_matrix_that_picks_sites_is_as_good_as_gaps():
    tracker, y = Tracker(FieldKalman(**arguments(power=0.5, dof=4.0))), (5 + randn(1, 6, N)).square()
    picked = tracker(2 * y[..., :3], 2 * torch.eye(3, N).double())
    assert_close(picked.x, tracker(y.index_fill(2, torch.arange(3, N), math.nan), Identity(N)).x)


def test_a_leftover_follows_its_reading_and_fades_as_its_bars_grow():
    quiet = dict(modes=torch.zeros(N, K).double(), season=None, noise_var=torch.zeros(N).double())
    field, y = FieldKalman(**arguments(persistence=torch.full((N,), 0.8).double(), **quiet)), randn(1, 1, N, seed=7)
    assert_close(Tracker(field)(y, Identity(N)).x, y)
    ahead, fading = Tracker(field).forecast(y, Identity(N), 4), 0.8 ** torch.arange(1, 5).double()[:, None]
    assert_close(ahead.x[0], field.mean + fading * (y[0] - field.mean))
    assert_close(ahead.std[0].square(), field.leftover_var * (1 - fading.square()))


def test_heavy_tails_keep_a_glitch_from_the_other_sites():
    y = arguments()["mean"].expand(1, 4, N).clone()
    y[0, 3, 0] += 1000
    plain, heavy = (Tracker(FieldKalman(**arguments(season=None, dof=dof)))(y, Identity(N)).x for dof in (None, 4.0))
    assert (heavy - y)[0, 3, 1:].abs().max() < 0.1 < 10 < (plain - y)[0, 3, 1:].abs().max()


@pytest.mark.parametrize("smooth", [False, True])
def test_gradients_reach_the_matrices(smooth):
    y, names = with_gaps(25 + randn(1, 3, N), 0.3), ("F", "modes", "leftover_var", "season")
    tracker = Tracker(FieldKalman(**arguments(persistence=torch.full((N,), 0.5).double(), power=0.5)), smooth=smooth)

    def loss(*parts):
        given = {f"filter.{name}": part for name, part in zip(names, parts, strict=True)}
        track = torch.func.functional_call(tracker, given, (y, Identity(N)), {"record": ["std"]})
        return track.x.sum() + track.std.sum()

    assert torch.autograd.gradcheck(loss, [arguments()[name].requires_grad_() for name in names], fast_mode=True)


def test_it_is_saved_resumed_and_streamed(tmp_path):
    settings = dict(power=0.5, dof=4.0, tempering=0.5, adaptation=0.1, calibration=1.3, std_with_noise=True)
    tracker = Tracker(FieldKalman(**arguments(F=nn.Parameter(arguments()["F"]), **settings))).requires_grad_(False)
    y, A = with_gaps(25 + 5 * randn(2, 6, N), 0.3).float(), Identity(N)
    save_tracker(tracker, tmp_path / "tracker.safetensors")
    tracker(y[:, :3], A).state.save(tmp_path / "state.safetensors")
    opened = load_tracker(tmp_path / "tracker.safetensors")
    rest = opened(y[:, 3:], A, opened.load_state(tmp_path / "state.safetensors"), record=["std"])
    assert rest.x.dtype == torch.float32
    assert_close(rest.std, tracker(y, A, record=["std"]).std[:, 3:])
    smoother = Tracker(opened.filter, smooth=True)
    streamed = torch.stack([each.x for each in smoother.stream((frame, A) for frame in y.unbind(1))], 1)
    assert_close(streamed, smoother(y, A).x)


def fit_field(y, validation=None, **options):
    fixed = {name: value for name, value in options.items() if value is not None}
    return learn_dynamics(y, validation=None if validation is None else (validation, None), field=fixed).filter


def network(frames, season=0.0, sites=16):
    """Two modes that turn, and a sharp daily pattern that is weaker on two days of seven."""
    F = 0.95 * torch.tensor([[math.cos(0.2), math.sin(0.2)], [-math.sin(0.2), math.cos(0.2)]])
    x = StateSpace(F, randn(sites, 2), 0.1, 1e-9, initial_var=1.0).sample(frames)[0] @ randn(sites, 2).T
    t = torch.arange(frames)
    return (x + season * randn(12, sites, seed=1)[t % 12] * torch.where(t // 12 % 7 < 5, 1, 0.3)[:, None]).float()


def error_when_roving(field, x):
    y = with_gaps(x[None], 0.8)
    track = Tracker(field)(y, Identity(x.shape[1]), record=["std"])
    error = (track.x - x)[y.isnan()]
    return error.square().mean() / x.var(0).mean(), (error.abs() < 1.645 * track.std[y.isnan()]).float().mean()


def test_the_season_is_found_in_series_that_start_at_any_phase_and_survives_a_slip():
    x = network(900, 3.0) + 0.1 * randn(900, 16, seed=9).float()
    before = torch.get_rng_state()
    field = fit_field([x[:205], x[211:450], x[457:650]], x[653:710], **PLAIN | dict(kinds=None, modes=2))
    assert torch.equal(before, torch.get_rng_state())
    assert field.season.shape[1] == 12
    assert len(field.season) > 1
    error, covered = error_when_roving(field, torch.cat([x[715:800], x[805:]]))
    assert error < 0.1
    assert 0.82 < covered < 0.96


@pytest.mark.slow
def test_roving_sensors_alone_teach_nearly_what_whole_frames_do():
    x = network(700) + 0.1 * randn(700, 16, seed=9).float()
    whole, roving = (fit_field(y, modes=2, period=1, **PLAIN) for y in (x[:500], with_gaps(x[:500], 0.75)))
    assert error_when_roving(roving, x[500:])[0] < 1.3 * error_when_roving(whole, x[500:])[0]


def test_each_sensor_gets_its_noise_and_idle_ones_do_no_harm():
    noise = torch.tensor([0.05, 3.0]).repeat(8)
    x = network(400)
    y = x + noise * randn(400, 16, seed=9).float()
    y[:, 0], y[:, 2] = math.nan, 7.0
    field = fit_field(y, modes=2, period=1, **PLAIN | dict(standardise=True))
    assert_close(field.noise_var[1::2].sqrt(), noise[1::2], rtol=0.2, atol=0)
    track = Tracker(field)(y[None], Identity(16), record=["std"])
    assert (track.x[0] - x)[:, 3:].square().mean() < 0.1
    assert_close(track.x[0, :, 2], y[:, 2])
    assert track.std[0, :, 0].min() > 1


def test_noise_is_measured_and_removed_where_every_site_needs_its_own_mode():
    x = (torch.arange(400.0)[:, None] * torch.linspace(0.2, 1.1, 6)).sin()
    y = x + 0.2 * randn(400, 6).float()
    field = fit_field(y)
    assert field.season.shape[1] == 1
    assert (Tracker(field)(y[None], Identity(6)).x - x).std() < 0.12
    assert field.noise_var.mean().sqrt() == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_waves_that_drift_are_no_season(seed):
    drift = (torch.tensor([0.2, 0.33]) + 0.08 * randn(240, 1, 2, seed=seed)).cumsum(0)
    y = (3 * randn(30, 2, seed=7) - drift).sin().sum(2) + 0.1 * randn(240, 30, seed=8)
    assert fit_field(y, **PLAIN | dict(modes=4, order=2, shrinkage=0.3)).season.shape[1] == 1


def test_units_do_not_matter():
    x, options = network(120) + 0.1 * randn(120, 16, seed=9).float(), PLAIN | dict(modes=2, period=12)
    errors = [error_when_roving(fit_field(unit * x, **options), unit * x) for unit in (1e-6, 1e6)]
    assert_close(*errors, rtol=1e-2, atol=0)


def test_growth_is_damped_unless_it_is_allowed():
    y = 1.05 ** torch.arange(120.0)[:, None] * torch.ones(3)
    stable, free = (fit_field(y, modes=1, period=1, stable=flag, **PLAIN).F for flag in (True, False))
    assert stable < 1 < free


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (torch.ones(50, 3), {}, "ever change"),
        (randn(5, 3), {}, "at least 32 measured frames"),
        (randn(50, 3), {"period": 60}, "too few frames"),
        (randn(50, 3), {"days": 7}, "option of the field"),
        ([randn(50, 3), randn(50, 4)], {}, "of one signal"),
        (randn(50, 3), {"power": 0.5}, "never negative"),
        (randn(50, 3), {"modes": 0}, "modes"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit_field(y, **options)


def test_no_exchange_improves_the_chosen_sensors():
    field = FieldKalman(**arguments(season=None))
    C = field.modes[:, :K] @ field.modes[:, :K].T + (field.leftover_var + field.noise_var).diag()

    def removed(sites):
        return (C[:, sites] @ C[sites][:, sites].inverse() @ C[sites]).trace()

    chosen = choose_sensors(Tracker(field), 3)
    near = [list(each) for each in itertools.combinations(range(N), 3) if len({*each} & {*chosen}) >= 2]
    assert sorted(chosen) == max(near, key=removed)
    with pytest.raises(TypeError, match="model of sites"):
        choose_sensors(KalmanFilter(), 2)
