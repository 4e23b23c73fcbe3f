"""`StateSpace`, against statsmodels."""

import contextlib
import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from problems import randn
from statsmodels.datasets import co2, nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch.testing import assert_close

from torch_sparse_kf import ConvergenceWarning, StateSpace, Tracker, torch_only

T = 24
ON_BOTH_PATHS = pytest.mark.parametrize("path", [contextlib.nullcontext, torch_only])


def covariances(*lead, size, seed):
    factor = randn(*lead, size, size, seed=seed)
    return factor @ factor.mT / size + 0.1 * torch.eye(size)


def random_model(states, readings, *, changing, diffuse, **options):
    lead = (T,) * changing
    F, A = randn(*lead, states, states, seed=1) / states**0.5, randn(*lead, readings, states, seed=2)
    Q, R = covariances(*lead, size=states, seed=3), covariances(*lead, size=readings, seed=4)
    start = {} if diffuse else {"initial_mean": randn(states, seed=5), "initial_var": covariances(size=states, seed=6)}
    return StateSpace(F, A, Q, R, **start, **options)


def gappy(readings, seed=7):
    y = randn(T, readings, seed=seed)
    return y.where(randn(T, readings, seed=seed + 1) < 0.9, math.nan).index_fill(0, torch.tensor([9, 10]), math.nan)


def peer(model, y, control):
    """statsmodels' entry `t` of the transition leads out of frame `t`, and ours into it."""
    states = model.F.shape[-1]

    def by_time(part, shift):
        return part.expand(T, *part.shape[-2:])[: len(y)].roll(shift, 0).permute(1, 2, 0).numpy().copy()

    smoother = KalmanSmoother(y.shape[1], states)
    smoother.bind(y.numpy().copy())
    smoother.transition, smoother.state_cov = by_time(model.F, -1), by_time(model.process_var, -1)
    smoother.design, smoother.obs_cov = by_time(model.A, 0), by_time(model.noise_var, 0)
    smoother.selection, smoother.state_intercept = np.eye(states), control[: len(y)].roll(-1, 0).T.numpy().copy()
    if model.initial_var is None:
        smoother.initialize("diffuse")
    else:
        smoother.initialize_known((model.initial_mean + control[0]).numpy(), model.initial_var.numpy())
    return smoother.smooth()


def same(ours, theirs):
    assert_close(ours, torch.from_numpy(np.moveaxis(theirs, -1, 0)), rtol=1e-6, atol=1e-6)


@ON_BOTH_PATHS
@pytest.mark.parametrize(("states", "readings"), [(1, 1), (3, 1), (3, 2), (9, 4)])
@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("diffuse", [False, True])
def test_likelihoods_and_states_equal_statsmodels(path, states, readings, changing, diffuse):
    model = random_model(states, readings, changing=changing, diffuse=diffuse)
    y, control = gappy(readings), randn(T, states, seed=9)
    expected, known = peer(model, y, control), 8 * diffuse
    with path():
        assert model.log_likelihood(y, control=control).item() == pytest.approx(expected.llf, abs=1e-6)
        smoothed, filtered, lagged = (model.smooth(y, control=control, lag=lag) for lag in (None, 0, 3))
        ahead = model.forecast(y[:-4], 4, control=control)
    same(smoothed.x[known:], expected.smoothed_state[:, known:])
    same(smoothed.covariance[known:], expected.smoothed_state_cov[..., known:])
    same(filtered.x[known:], expected.filtered_state[:, known:])
    same(filtered.covariance[known:], expected.filtered_state_cov[..., known:])
    shorter = peer(model, y[:16], control)
    same(lagged.x[12:13], shorter.smoothed_state[:, 12:13])
    same(lagged.covariance[12:13], shorter.smoothed_state_cov[..., 12:13])
    unseen = peer(model, y.index_fill(0, torch.arange(T - 4, T), math.nan), control)
    same(ahead.x, unseen.predicted_state[:, T - 4 : T])
    A, R = (part.expand(T, -1, -1)[-4:] for part in (model.A, model.noise_var))
    spread = A @ torch.from_numpy(unseen.predicted_state_cov[..., T - 4 : T]).movedim(2, 0) @ A.mT + R
    assert_close(ahead.y_std, spread.diagonal(dim1=1, dim2=2).sqrt())


@pytest.mark.parametrize("changing", [False, True])
def test_a_diffuse_start_is_least_squares_with_no_prior(changing):
    """It covers the first frames, where statsmodels' diffuse smoother differs if the transition changes."""
    model, y = random_model(3, 1, changing=changing, diffuse=True), gappy(1)
    F, Q, A, R = (part.expand(T, -1, -1) for part in (model.F, model.process_var, model.A, model.noise_var))
    changes = torch.eye(3 * T).double()[3:] - torch.block_diag(*F[1:], F[0])[:-3]
    rows = torch.block_diag(*A) * y.isfinite() / R[:, 0].sqrt()
    covariance = (changes.T @ torch.block_diag(*Q[1:]).inverse() @ changes + rows.T @ rows).inverse()
    found = model.smooth(y)
    assert_close(found.x.flatten(), covariance @ rows.T @ (y.nan_to_num() / R[:, 0].sqrt())[:, 0])
    assert_close(found.std.flatten(), covariance.diagonal().sqrt())
    assert model.filter(y).std[0].max() > 1e5


@pytest.mark.parametrize("diffuse", [False, True])
def test_a_batch_equals_its_series_one_by_one(diffuse):
    model = random_model(3, 2, changing=False, diffuse=diffuse)
    for y in (torch.stack([gappy(2), gappy(2, seed=20)]), randn(2, T, 2)):
        assert_close(model.smooth(y).x, torch.stack([model.smooth(each).x for each in y]))
        assert_close(model.log_likelihood(y), torch.stack([model.log_likelihood(each) for each in y]))


@pytest.mark.slow
@ON_BOTH_PATHS
@pytest.mark.parametrize("diffuse", [False, True])
def test_gradients_of_both_orders_are_right(path, diffuse):
    def results(F, A, Q, R, first, y, control):
        start = {} if diffuse else {"initial_mean": first[0], "initial_var": first @ first.T}
        model, y = StateSpace(F, A, Q @ Q.mT, R @ R.T, **start), y + 0 * gappy(2)[6:12]
        smoothed = model.smooth(y, control=control)
        return model.log_likelihood(y, control=control), smoothed.x, smoothed.std

    shapes = (2, 2), (6, 2, 2), (6, 2, 2), (2, 2), (2, 2), (2, 6, 2), (6, 2)
    inputs = [randn(*shape, seed=seed).requires_grad_() for seed, shape in enumerate(shapes)]
    with path():
        assert torch.autograd.gradcheck(results, inputs, fast_mode=True, check_batched_grad=True)
        assert torch.autograd.gradgradcheck(lambda *parts: results(*parts)[0], inputs, fast_mode=True)


@pytest.mark.parametrize("method", ["likelihood", "em"])
def test_the_nile_has_its_published_variances(method):
    """Durbin and Koopman, Time Series Analysis by State Space Methods, section 2.10."""
    fit = StateSpace.structural(trend=1).fit(nile.load_pandas().data["volume"], method=method)
    assert fit.converged
    assert (fit.model.process_var.item(), fit.model.noise_var.item()) == pytest.approx((1469.1, 15099), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("weekly", [False, True])
def test_co2_is_fitted_as_well_as_by_statsmodels(weekly):
    y = co2.load_pandas().data["co2"]
    y, period, harmonics = (y, 52.18, 3) if weekly else (y.resample("MS").mean(), 12, None)
    season = {"freq_seasonal": [{"period": period, "harmonics": harmonics}]} if weekly else {"seasonal": period}
    theirs = UnobservedComponents(y, "local linear trend", **season)
    fit = StateSpace.structural(2, period, harmonics).fit(y)
    variances = [fit.model.noise_var.item(), *fit.model.process_var.diagonal()[:3].tolist()]
    assert theirs.loglike(variances) > theirs.fit(disp=False).llf - 1e-3
    assert fit.model.smooth(y).to_frame().index.equals(y.index)


@pytest.mark.slow
def test_em_and_the_likelihood_reach_the_same_whole_matrices():
    F, Q, R = torch.tensor([[0.8, 0.3], [-0.3, 0.7]]), covariances(size=2, seed=0), covariances(size=3, seed=1)
    A = randn(3, 2)
    y = StateSpace(F, A, Q, R, initial_var=1.0).sample(300, batch=3)[1]
    y = y.where(randn(*y.shape) < 1.3, math.nan)
    guess, forms = (
        StateSpace(0.5 * torch.eye(2), A, 50.0, 50.0),
        {"process_var": "full", "noise_var": "full", "F": True},
    )
    direct, by_em = (guess.fit(y, method=method, **forms) for method in ("likelihood", "em"))
    assert direct.log_likelihood == pytest.approx(by_em.log_likelihood, abs=0.02)
    assert (direct.model.F - F).abs().max() < 0.08
    start = {"initial_mean": direct.model.initial_mean, "initial_var": direct.model.initial_var}
    assert 0 < direct.log_likelihood - StateSpace(F, A, Q, R, **start).log_likelihood(y).sum() < 20
    assert direct.model.fit(y, A=True, **forms).log_likelihood > direct.log_likelihood
    assert torch.equal(guess.F, 0.5 * torch.eye(2).double())


@pytest.mark.parametrize("form", ["full", "diagonal", "scale"])
def test_em_never_steps_down_and_says_when_it_stops_short(form):
    model, y, values = random_model(3, 2, changing=False, diffuse=False), gappy(2), []
    for iterations in range(1, 6):
        with pytest.warns(ConvergenceWarning, match="stopped short"):
            fit = model.fit(y, process_var=form, noise_var=form, F=True, A=True, method="em", iterations=iterations)
        values.append(fit.log_likelihood)
        assert not fit.converged
        assert torch.linalg.eigvalsh(fit.model.process_var).min() > 0
    assert values == sorted(set(values))


def test_irregular_times_give_the_gaussian_process():
    """An Ornstein-Uhlenbeck process, with one interval so long that a plain exponential would overflow."""
    times, rate = torch.tensor([0.0, 0.1, 0.1, 1.7, 2.0, 900.0, 900.5]).double(), 2.0
    model, y = StateSpace(-rate, 1.0, 2 * rate, 0.3, initial_var=1.0, times=times), randn(7)
    prior = (-rate * (times[:, None] - times).abs()).exp()
    noisy = prior + 0.3 * torch.eye(7).double()
    assert_close(model.smooth(y).x[:, 0], prior @ torch.linalg.solve(noisy, y))
    assert model.log_likelihood(y).item() == pytest.approx(scipy.stats.multivariate_normal(cov=noisy).logpdf(y))
    dates = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(times.numpy(), "D")
    dated = StateSpace(-rate, 1.0, 2 * rate, 0.3, initial_var=1.0, times=dates)
    assert_close(dated.smooth(y).x, model.smooth(y).x, atol=1e-6, rtol=0)


def test_samples_follow_the_model_and_forecasts_cover_them():
    model, before = random_model(3, 2, changing=True, diffuse=False), torch.get_rng_state()
    x, y = model.sample(T, batch=4000, control=(control := randn(T, 3)))
    prior = model.filter(torch.full((T, 2), math.nan), control=control)
    assert ((x.mean(0) - prior.x) / prior.std).abs().max() < 0.07
    assert (x.std(0) / prior.std - 1).abs().max() < 0.05
    low, high = model.forecast(y[:, :-3], 3, control=control).interval(0.9)
    assert ((low < y[:, -3:]) & (y[:, -3:] < high)).double().mean() == pytest.approx(0.9, abs=0.01)
    assert torch.equal(before, torch.get_rng_state())


def test_an_online_filter_goes_on_where_the_series_ends():
    model, y = random_model(3, 2, changing=False, diffuse=True), gappy(2)
    kalman, mean = model.online(y[:15])
    assert_close(Tracker(kalman)(y[None, 15:], model.A, mean).x[0], model.filter(y).x[15:])


def with_outliers(y):
    hit = torch.rand(y.shape, generator=torch.Generator().manual_seed(3)) < 0.01
    return y + hit * 50 * y.std() * randn(*y.shape, seed=4).sign()


@pytest.mark.parametrize("lag", [0, 5, None])
@pytest.mark.parametrize("process_var", [1e-4, 1e-2, 1.0])
def test_gross_outliers_cost_heavy_tails_under_a_decibel(lag, process_var):
    parts = [[0.95, 0.2], [-0.2, 0.95]], [[1.0, 0.0]], process_var, 0.1
    x, y = StateSpace(*parts).sample(5000)
    runs = (None, y), (4.0, with_outliers(y)), (None, with_outliers(y))
    clean, heavy, gaussian = (
        (StateSpace(*parts, initial_var=1.0, dof=dof).smooth(readings, lag=lag).x - x).square().mean()
        for dof, readings in runs
    )
    assert 10 * math.log10(heavy / clean) < 1 < 9 < 10 * math.log10(gaussian / clean)


def test_three_spikes_do_not_move_the_nile():
    y = nile.load_pandas().data["volume"].to_numpy()
    spiked = y + 5000 * np.isin(np.arange(len(y)), (20, 50, 80))
    clean = StateSpace.structural(trend=1).fit(y).model.smooth(y)
    heavy = StateSpace.structural(trend=1, dof=4).fit(spiked).model.smooth(spiked)
    assert (heavy.x - clean.x).abs().max() < clean.std.min()
    assert set(heavy.weights[:, 0].argsort()[:3].tolist()) == {20, 50, 80}


def test_a_heavy_tailed_filter_believes_a_jump_that_lasts():
    y = torch.cat([torch.zeros(50), torch.full((50,), 100.0)]) + randn(100)
    x = StateSpace(1.0, 1.0, 0.1, 1.0, dof=4).filter(y).x[:, 0]
    assert x[5:53].abs().max() < 2
    assert (x[75:] - 100).abs().max() < 2


def test_the_heavy_tailed_bound_is_exact_where_the_state_is_known():
    y = 3 * randn(20)
    found = StateSpace(1.0, 1.0, 0.0, 4.0, initial_var=0.0, dof=3).log_likelihood(y)
    assert found.item() == pytest.approx(scipy.stats.t(3, scale=2).logpdf(y).sum())


def test_arrays_and_frames_go_in_and_precision_follows():
    model, values = StateSpace(1.0, [[1.0], [2.0]], 1.0, 1.0), [[1, 2], [None, 4], [3, 5]]
    expected = model.smooth(torch.tensor([[1, 2], [math.nan, 4], [3, 5]]))
    masked = np.ma.masked_equal([[1, 2], [-1, 4], [3, 5]], -1)
    for y in (values, masked, pd.DataFrame(values, dtype="Int64"), np.array(values, dtype=float)[::-1][::-1]):
        assert_close(model.smooth(y).x.float(), expected.x)
    assert expected.x.dtype == torch.float32


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: StateSpace(torch.eye(2), torch.ones(1, 3), 1.0, 1.0), "F must be"),
        (lambda: StateSpace(torch.eye(2), torch.ones(1, 2), [[1.0, 2.0], [2.0, 1.0]], 1.0), "semi-definite"),
        (lambda: StateSpace(1.0, 1.0, -1.0, 1.0), "process_var"),
        (lambda: StateSpace(1.0, 1.0, 1.0, 1.0, initial_mean=3.0), "give initial_var"),
        (lambda: StateSpace(1.0, 1.0, 1.0, 1.0, times=[0, 2, 1]), "never falls"),
        (lambda: StateSpace(1.0, 1.0, 1.0, 1.0, times=[0, 1]).forecast([1.0, 2.0], 1), "times covers 2 steps"),
        (lambda: StateSpace.structural().smooth(torch.ones(5, 2)), r"\(T, 1\)"),
        (lambda: StateSpace.structural().smooth(pd.DataFrame({"day": ["Mon"]})), "only numbers"),
        (lambda: StateSpace.structural().smooth([1.0, math.inf]), "y"),
        (lambda: StateSpace.structural().smooth([1.0, 2.0], control=torch.ones(3, 2)), "control must cover 2"),
        (lambda: StateSpace.structural().fit([1.0, 2.0]), "too short"),
        (lambda: StateSpace.structural(period=52.18), "harmonics"),
    ],
)
def test_bad_input_is_refused_by_name(act, message):
    with pytest.raises(ValueError, match=message):
        act()
