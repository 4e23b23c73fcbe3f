"""Learned transport, the unrolled spike-and-slab update, and their training from measurements."""

import itertools

import pytest
import torch
from problems import randn
from torch.distributions import MultivariateNormal, Normal

import torch_sparse_kf as skf
from torch_sparse_kf import SpikeSlab, Tracker
from torch_sparse_kf.dynamics.base import Belief, Dynamics, Inputs
from torch_sparse_kf.filters.bayesian.spike_slab import Cavity, mixture_of
from torch_sparse_kf.operators import Dense, Identity
from unrolled import LearnedTransport, UnrolledSpikeSlab, load_tracker, save_tracker
from unrolled.learning.recordings import Recording
from unrolled.learning.transport import density_and_size, fit_transport, moves_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def spikes(batch, frames, shape, count, moves, seed):
    """On a torus, each with an amplitude and one of the moves, which it keeps. `(B, T, N)`."""
    random, sides = torch.Generator().manual_seed(seed), torch.tensor(shape)
    start = (torch.rand(batch, 1, count, len(shape), generator=random) * sides).long()
    move = torch.tensor(moves)[torch.randint(len(moves), (batch, 1, count), generator=random)]
    place = (start + torch.arange(frames)[:, None, None] * move) % sides
    index = place[..., 0] if len(shape) == 1 else place[..., 0] * shape[1] + place[..., 1]
    amplitude = torch.randn(batch, 1, count, generator=random).expand(index.shape)
    return torch.zeros(batch, frames, int(sides.prod())).scatter_add(2, index, amplitude)


def measured(x, M, seed, noise=0.03):
    A = randn(*x.shape[:2], M, x.shape[2], seed=seed).float() / M**0.5
    return (A @ x[..., None])[..., 0] + noise * randn(*x.shape[:2], M, seed=seed + 1).float(), A


def recordings(y, A, shape, x=None):
    parts = [[None] * len(y) if part is None else part for part in (A, x)]
    return [Recording(rows, matrices, shape, truth) for rows, matrices, truth in zip(y, *parts, strict=True)]


def decibels(estimate, x):
    return 10 * ((estimate.flatten(2) - x).square().sum() / x.square().sum()).log10()


@torch.no_grad()
def disturbed(module, size):
    for seed, parameter in enumerate(module.parameters()):
        parameter += size * randn(parameter.shape, seed=seed).to(parameter)
    return module


class Told(Dynamics):
    def __init__(self, belief, propagates=True):
        super().__init__()
        self.belief, self.propagates = belief, propagates

    def predict(self, last, memory, inputs):
        return self.belief, memory


def told_prior():
    activity, mean = torch.linspace(0.05, 0.9, 6).double()[None], randn(1, 6).double()
    return activity, mean, Told(Belief(activity * mean, activity * (0.3 + (1 - activity) * mean**2), activity))


@torch.no_grad()
def uncorrected(**arguments):
    step = UnrolledSpikeSlab((6,), **arguments)
    step.correction.weight.zero_()
    return step


@pytest.mark.parametrize("A", [torch.eye(6).double(), Identity(6).H], ids=["matrix", "sites"])
@pytest.mark.parametrize("build", [lambda **given: SpikeSlab(recover=False, **given), uncorrected])
def test_a_predicted_distribution_is_the_prior(build, A):
    activity, mean, dynamics = told_prior()
    y = activity * mean + 0.2 * randn(1, 6, seed=1).double()
    state = build(noise_var=0.1, density=1e-9, slab_var=1.0, dynamics=dynamics)(None, y, A)
    activity = activity * 0.999
    active = activity * Normal(mean, 0.4**0.5).log_prob(y).exp()
    probability = active / (active + (1 - activity) * Normal(0, 0.1**0.5).log_prob(y).exp())
    assert torch.allclose(state.probability, probability, atol=1e-5)
    assert torch.allclose(state.x, probability * (0.1 * mean + 0.3 * y) / 0.4, atol=1e-5)


def test_a_predicted_variance_tells_spike_and_slab_where_newcomers_are():
    x = torch.zeros(8, 2, 100).index_fill(2, torch.arange(8), 1.0) * randn(8, 2, 100, seed=9).float()
    y, A = measured(x, 16, 0, noise=0.01)
    hint = Told(Belief(torch.zeros(8, 100), (torch.arange(100) < 9).float()), propagates=False)
    told, untold = (decibels(Tracker(SpikeSlab(1e-4, dynamics=each))(y, A).x, x) for each in (hint, None))
    assert told < untold - 10


@pytest.mark.parametrize("direct", [False, True])
def test_the_likelihood_is_that_of_the_observed_readings_under_the_prediction(direct):
    (activity, mean, dynamics), A = told_prior(), torch.eye(6).double() if direct else randn(6, 6).double()
    activity, seen = 0.999 * activity[0], torch.tensor([True, False, True, True, False, True])
    y = (A @ (activity * mean[0]) + 0.1).masked_fill(~seen, torch.nan)[None]
    step = UnrolledSpikeSlab((6,), noise_var=0.1, density=1e-9, slab_var=1.0, dynamics=dynamics)
    state, rows = step(None, y, Identity(6).H if direct else A), A[seen]
    covariance = rows * activity * (0.3 + (1 - activity) * mean[0] ** 2) @ rows.T + 0.1 * torch.eye(4)
    expected = MultivariateNormal(rows @ (activity * mean[0]), covariance).log_prob(y[0, seen])
    assert torch.allclose(state.log_likelihood, expected, atol=1e-5)
    assert step(state, y * torch.nan, A).log_likelihood == 0


def test_an_entrys_prior_sees_the_readings_of_its_neighbours_but_not_its_own():
    step, ones = disturbed(UnrolledSpikeSlab((4, 5)), 0.1), torch.ones(1, 20)
    prior = mixture_of((0.1 * ones, 0.2 * ones, 0.3 * ones), 0.01 * ones, 0.01 * ones, ones, 0 * ones)
    jacobian = torch.func.jacrev(lambda shift: sum(step.in_context(prior, Cavity(ones, shift), ones).moments())[0])(
        ones
    )
    assert not jacobian[:, 0].diagonal().any()
    assert jacobian[:, 0].diagonal(5).all()


@pytest.mark.parametrize(("wrap", "share"), [(9.0, 1.0), (-9.0, 0.0)])
@torch.no_grad()
def test_contents_follow_the_move_and_wrap_round_if_that_was_learned(wrap, share):
    transport, x = LearnedTransport((3, 5), moves=[(1, -2)]), torch.zeros(1, 3, 5)
    transport.constants[3], x[0, 0, 3], x[0, 1, 0] = wrap, 1.0, -1.0
    expected = torch.zeros(1, 3, 5)
    expected[0, 1, 1], expected[0, 2, 3] = 1.0, -share
    assert torch.allclose(transport(x, transport.initial_memory(x), 1)[0], 0.8 * expected, atol=0.12)


@torch.no_grad()
def test_no_weights_make_a_forecast_explode():
    transport = disturbed(LearnedTransport((12,), width=8), 0.5)
    belief, memory, sizes = Belief(spikes(1, 1, (12,), 3, [(1,)], 0)[:, 0]), None, []
    for frame in range(200):
        belief, memory = transport.predict(belief, memory, Inputs(frame))
        sizes.append(belief.mean.abs().sum())
    assert (belief.variance >= 0).all()
    assert belief.variance.isfinite().all()
    assert max(sizes[100:]) < 4 * max(sizes[:100])


def test_the_likelihood_trains_every_weight():
    y, A = measured(spikes(2, 4, (4, 6), 2, [(0, 1)], 0), 12, 0)
    y[0, 2], y[1, 1, :3] = torch.nan, torch.nan
    tracker = Tracker(UnrolledSpikeSlab((4, 6), noise_var=0.0, dynamics=LearnedTransport((4, 6))))
    tracker(y, A, record=["log_likelihood"]).records["log_likelihood"].sum().backward()
    for name, parameter in tracker.named_parameters():
        assert not parameter.requires_grad or (parameter.grad.isfinite().all() and parameter.grad.any()), name


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LearnedTransport((2, 3, 4)), "shape must be"),
        (lambda: LearnedTransport((4, 4), moves=[(1,)]), "every axis"),
        (lambda: UnrolledSpikeSlab((4, 6))(None, torch.ones(1, 2), Dense(torch.ones(2, 24), (6, 4))), r"\(4, 6\)"),
        (lambda: skf.RWL1DF(dynamics=LearnedTransport((5,)))(None, torch.ones(1, 5) * 1j, torch.eye(5)), "real"),
    ],
)
def test_what_does_not_fit_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(("M", "offset"), [(16, 0.0), (60, 0.0), (60, 0.5)])
def test_sparse_scenes_are_told_from_dense_ones_and_sized(M, offset):
    sparse = 7 * spikes(30, 8, (160,), 8, [(1,)], 0)
    A = measured(sparse, M, 1)[1] + offset
    found = [
        density_and_size(recordings((A @ x[..., None])[..., 0], A, (160,)), 1)
        for x in (sparse, randn(*sparse.shape).float())
    ]
    assert found[0] == pytest.approx((0.05, 7), rel=1.0)
    assert found[1] is None


def test_the_moves_are_found_with_their_mirror_images():
    found = moves_in(spikes(4, 30, (12, 20), 6, [(0, 3), (2, -1)], 0), (12, 20))
    nearest = set(itertools.product((-1, 0, 1), repeat=2))
    assert set(map(tuple, found)) - nearest == {(0, 3), (0, -3), (2, 1), (2, -1), (-2, 1), (-2, -1)}


UNIT = 1e-4


@pytest.fixture(scope="module")
def fitted():
    """Five spikes of 64 at two entries a frame, in odd units and with no noise variance given."""
    y, A = measured(spikes(10, 16, (64,), 5, [(2,), (-2,)], 0), 22, 0)
    every = recordings(UNIT * y, A, (64,))
    before = torch.random.get_rng_state()
    found = fit_transport(every[:8], every[8:], noise_var=None, seconds=1e4, seed=0, updates=50)
    assert torch.equal(torch.random.get_rng_state(), before)
    return found


def test_training_finds_the_noise_and_tracks_with_fewer_readings_than_no_dynamics_can(fitted):
    assert fitted.noise_var == pytest.approx((0.03 * UNIT) ** 2, rel=0.5)
    x = spikes(4, 30, (64,), 5, [(2,), (-2,)], 5)
    y, A = measured(x, 12, 5)
    track = Tracker(fitted.filter)(UNIT * y, A, record=["std"])
    plain = Tracker(SpikeSlab(1e-3))(y, A).x
    assert decibels(track.x[:, 15:] / UNIT, x[:, 15:]) < min(-15, decibels(plain[:, 15:], x[:, 15:]))
    assert 0.3 < (track.x - UNIT * x)[:, 15:].square().sum() / track.std[:, 15:].square().sum() < 3


def test_a_lost_track_is_found_again(fitted):
    x = spikes(3, 15, (64,), 5, [(2,), (-2,)], 6).reshape(1, 45, 64)
    y, A = measured(x, 18, 6)
    estimate = Tracker(fitted.filter)(UNIT * y, A).x / UNIT
    assert decibels(estimate.view(3, 15, 64)[:, 8:], x.view(3, 15, 64)[:, 8:]) < -22


def test_an_object_far_brighter_than_any_in_training_is_tracked(fitted):
    x = spikes(2, 10, (64,), 4, [(2,), (-2,)], 3) + 40 * spikes(2, 10, (64,), 1, [(2,)], 4).sign()
    y, A = measured(x, 22, 3)
    assert decibels(Tracker(fitted.filter)(UNIT * y, A).x[:, 5:] / UNIT, x[:, 5:]) < -25


def test_a_forecasts_error_bars_grow_until_they_hold_the_whole_signal(fitted):
    x = spikes(4, 50, (64,), 5, [(2,), (-2,)], 7)
    y, A = measured(x[:, :10], 22, 7)
    ahead = Tracker(fitted.filter).forecast(UNIT * y, A, 40)
    variance, error = (each.square().sum((0, 2)) for each in (ahead.std / UNIT, ahead.x / UNIT - x[:, 10:]))
    assert variance[0] < variance[3] < variance[-1]
    assert 0.6 < error[-1] / variance[-1] < 1.6


@pytest.mark.parametrize("name", ["rwl1-df", "bpdn-df", "spike-slab", "hb-kalman", "kalman"])
def test_other_filters_gain_from_the_learned_dynamics(fitted, name):
    x = UNIT * spikes(1, 8, (64,), 5, [(2,), (-2,)], 8)
    y, A = measured(x, 24, 8, noise=0.03 * UNIT)
    steps = (
        skf.make_filter(name, (64,), noise_var=fitted.noise_var, **given)
        for given in ({"dynamics": fitted.filter.dynamics}, {})
    )
    learned, plain = (decibels(Tracker(step)(y, A).x[:, 4:], x[:, 4:]) for step in steps)
    assert learned < plain


def test_the_tracker_and_its_state_are_saved(fitted, tmp_path):
    y, A = measured(UNIT * spikes(2, 6, (64,), 5, [(2,)], 9), 20, 9, noise=0.03 * UNIT)
    tracker = Tracker(fitted.filter)
    save_tracker(tracker, tmp_path / "tracker.safetensors")
    tracker(y[:, :3], A[:, :3]).state.save(tmp_path / "state.safetensors")
    opened = load_tracker(tmp_path / "tracker.safetensors")
    rest = opened(y[:, 3:], A[:, 3:], opened.load_state(tmp_path / "state.safetensors"))
    assert torch.equal(rest.x, tracker(y, A).x[:, 3:])
    assert torch.equal(opened.forecast(y, A, 2).std, tracker.forecast(y, A, 2).std)


@pytest.mark.parametrize("has_truth", [False, True])
def test_sites_of_unequal_lengths_train_alike_for_a_seed(has_truth):
    x = spikes(3, 8, (5, 9), 2, [(0, 1)], 0).double()
    y = (x + 0.05 * randn(*x.shape).double()).masked_fill(randn(*x.shape, seed=1) > 1, torch.nan)
    every = recordings([y[0], y[1, :5], y[2]], None, (5, 9), [x[0], x[1, :5], x[2]] if has_truth else None)
    fits = [fit_transport(every[:2], every[2:], noise_var=0.0025, seconds=1e4, seed=1, updates=3) for _ in range(2)]
    first, second = (Tracker(each.filter)(y, Identity((5, 9)).H).x for each in fits)
    assert torch.equal(first, second)
    assert decibels(first, x) < decibels(y.nan_to_num(), x)


def test_a_lost_track_is_dropped_although_its_own_variance_excuses_it():
    """The dynamics insist on a crowd that is not there, with a variance that covers its whole error."""
    crowd = (torch.arange(100) < 50).float().expand(8, -1)
    x = spikes(8, 1, (100,), 4, [(0,)], seed=0)
    y, A = measured(x, 30, seed=1)
    phantom = skf.Driven(lambda last, u, dt: Belief(0.9 * crowd, 1.5 * crowd, 0.95 * crowd))
    estimates = [
        Tracker(SpikeSlab(1e-3, density=0.04, slab_var=1.0, dynamics=each))(y, A).x for each in (phantom, None)
    ]
    assert decibels(estimates[0], x) < decibels(estimates[1], x) + 6


@pytest.mark.parametrize("kind", ["transport", "matrix"])
@torch.no_grad()
def test_learned_sparse_dynamics_smooth_a_one_way_flow(kind):
    """The first frames have too few readings to stand alone, so only the later ones can find their spikes."""
    x = spikes(6, 12, (40,), 4, [(2,)], seed=0)
    y, A = measured(x, 18, seed=1)
    y[:, :3, 4:] = torch.nan
    dynamics = LearnedTransport((40,), moves=[(2,)]) if kind == "transport" else torch.eye(40).roll(2, 0)
    step = SpikeSlab(1e-3, density=0.1, slab_var=1.0, dynamics=dynamics)
    causal, smoothed = (Tracker(step, smooth=smooth)(y, A, record=["std"]) for smooth in (False, True))
    assert decibels(smoothed.x, x) < decibels(causal.x, x) - 3
    assert smoothed.std.isfinite().all()
