"""Sparse rises under a decay, against scipy's non-negative least squares."""

import contextlib
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import torch
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import BPDN, OnlineDeconvolution, Tracker, deconvolve, torch_only
from unrolled import LearnedDeconvolution

ON_BOTH_PATHS = pytest.mark.parametrize("path", [contextlib.nullcontext, torch_only])
KNOWN = {"decay": 0.9, "baseline": 0.2, "lam": 0.5}


def traces(count, frames, *, decay=0.9, rise=0.0, noise=0.2, rate=0.05, seed=0):
    spikes = (torch.rand(count, frames, generator=torch.Generator().manual_seed(seed)) < rate).double()
    levels = scipy.signal.lfilter([1], np.convolve([1, -decay], [1, -rise]), spikes)
    return torch.from_numpy(levels) + 0.2 + noise * randn(count, frames, seed=seed), spikes


def by_nnls(y, charges):
    """The levels, where the spike at each frame costs its entry of `charges`."""
    frames = torch.arange(len(y))
    response = (KNOWN["decay"] ** (frames[:, None] - frames).double()).tril()
    target = y - KNOWN["baseline"] - torch.linalg.solve(response.T, charges)
    return response @ torch.from_numpy(scipy.optimize.nnls(response, target)[0])


@ON_BOTH_PATHS
@pytest.mark.parametrize("frames", [1, 2, 60])
def test_it_is_the_exact_solution(path, frames):
    y = traces(8, frames)[0]
    with path():
        found = deconvolve(y, **KNOWN)
    assert_close(found.x, torch.stack([by_nnls(each, torch.full_like(each, KNOWN["lam"])) for each in y]))
    assert_close(found.spikes[:, 1:], found.x[:, 1:] - 0.9 * found.x[:, :-1])


@ON_BOTH_PATHS
def test_with_gaps_it_meets_the_optimality_conditions(path):
    y = traces(20, 50)[0].where(randn(20, 50, seed=1) < 0.7, math.nan)
    y[0, :9] = y[1, 30:] = y[2] = math.nan
    with path():
        x = deconvolve(y, **KNOWN).x
    spikes = x - 0.9 * torch.nn.functional.pad(x, (1, -1))
    pull = torch.from_numpy(scipy.signal.lfilter([1], [1, -0.9], (y - 0.2 - x).nan_to_num().flip(1))).flip(1)
    assert spikes.min() > -1e-12
    assert pull.max() < 0.5 + 1e-9
    assert ((pull - 0.5) * spikes).abs().max() < 1e-9


@ON_BOTH_PATHS
@pytest.mark.parametrize("lag", [0, 3, 99])
def test_a_lag_gives_the_solution_for_the_readings_so_far(path, lag):
    y = traces(1, 40, rate=0.15)[0][0]
    with path():
        found = deconvolve(y, lag=lag, **KNOWN)
    for t in range(1, 40):
        seen = y[: t + lag + 1]
        x = by_nnls(seen, 0.5 * (1 - 0.9 ** torch.arange(len(seen), 0, -1).double()))
        assert_close((found.x[t], found.spikes[t]), (x[t], x[t] - 0.9 * x[t - 1]))


def test_the_steps_equal_the_scan_and_go_on_from_a_file():
    y = traces(5, 400)[0].where(randn(5, 400, seed=1) < 1.2, math.nan)
    whole, step, state, frames = deconvolve(y, lag=4, **KNOWN), OnlineDeconvolution(lag=4, **KNOWN), None, []
    stored = Tracker(BPDN()).load_state(Path(__file__).parent / "fixtures/deconvolution_state_v3.safetensors")
    for t in range(400):
        state = step(stored if t == 30 else state, y[:, t])
        frames.append(state.spikes)
    assert_close(torch.stack(frames[4:], 1), whole.spikes[:, :-4])
    assert state.converged.all()


def test_the_steps_say_when_they_have_forgotten_too_much():
    step, state = OnlineDeconvolution(0.99, 0.0, depth=4), None
    for reading in (*range(1, 9), *[0] * 8):
        state = step(state, torch.tensor([float(reading)]))
    assert not state.converged


@ON_BOTH_PATHS
@pytest.mark.parametrize("lag", [None, 2])
def test_gradients_are_right(path, lag):
    def solved(y, decay, lam, baseline):
        found = deconvolve(y + 0 * gaps, decay=decay, lam=lam, baseline=baseline, lag=lag)
        return found.x, found.spikes

    gaps = torch.zeros(12).index_fill(0, torch.tensor([0, 5]), math.nan)
    inputs = traces(2, 12, rate=0.3)[0], *(torch.tensor(value).double() for value in (0.8, [0.3, 0.1], 0.1))
    with path():
        assert torch.autograd.gradcheck(solved, [part.requires_grad_() for part in inputs], fast_mode=True)


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-6, 0), (1e3, 1e6)])
def test_the_constants_are_found_in_any_units(factor, offset):
    y, spikes = traces(4, 6000, rate=0.01)
    found = deconvolve((factor * y + offset).float().numpy())
    assert (found.decay - 0.9).abs().max() < 0.04
    assert (found.noise_var / factor**2 / 0.04 - 1).abs().max() < 0.15
    assert ((found.baseline - offset) / factor - 0.2).abs().max() < 0.05
    assert torch.corrcoef(torch.stack([found.spikes.flatten(), spikes.flatten()]))[0, 1] > 0.93


@pytest.mark.parametrize("given", [{}, {"lam": 0.5}, {"baseline": 0.2}])
def test_both_paths_estimate_alike_and_padding_changes_nothing(given):
    y = traces(2, 500)[0]
    found = deconvolve(y, **given)
    with torch_only():
        padded = deconvolve(torch.nn.functional.pad(y, (0, 70), value=math.nan), **given)
    assert_close(padded.x[:, :500], found.x, atol=0.02, rtol=0)
    assert "baseline" in given or (y - found.x - found.baseline[:, None]).mean(1).abs().max() < 0.01


FRAMES = torch.arange(3000)


@pytest.mark.parametrize(
    "present", [FRAMES % 2 == 1, FRAMES % 5 > 0, FRAMES % 4 < 2, FRAMES % 600 < 500, randn(3000, seed=3) > 0]
)
def test_gaps_of_any_pattern_change_neither_the_constants_nor_the_count(present):
    y, spikes = traces(6, 3000, decay=0.95, rate=0.01)
    found, whole = deconvolve(y.where(present, math.nan)), deconvolve(y)
    assert (found.decay - whole.decay).abs().max() < 0.02
    assert (found.noise_var / whole.noise_var - 1).abs().max() < 0.35
    assert 0.7 < found.spikes.sum() / spikes.sum() < 1.3


@pytest.mark.parametrize("kind", [np.float32, np.int16])
def test_masked_means_missing(kind):
    y = np.where(FRAMES == 1000, -9999, 100 * traces(2, 3000)[0].numpy()).astype(kind)
    expected = deconvolve(np.where(y == -9999, np.nan, y).astype(np.float32))
    assert torch.equal(deconvolve(np.ma.masked_equal(y, -9999)).spikes, expected.spikes)


@pytest.mark.parametrize("drift", [-FRAMES / 1500, 3 * (-FRAMES / 600).exp(), FRAMES / 500, (FRAMES / 500).sin()])
@pytest.mark.parametrize("every", [1, 2])
def test_a_baseline_that_bleaches_or_wanders_is_followed(drift, every):
    y = traces(6, 3000, decay=0.95, rate=0.01)[0].where(FRAMES % every == 0, math.nan)
    found, steady = deconvolve(y + drift), deconvolve(y)
    assert not steady.drift.any()
    assert (found.spikes.sum(1) / steady.spikes.sum(1) - 1).abs().max() < 0.15
    assert (found.baseline[:, None] + found.drift - 0.2 - drift).square().mean().sqrt() < 0.1
    assert not deconvolve(y + drift, baseline=0.2).drift.any()
    padded = deconvolve(torch.nn.functional.pad(1e-9 * (y + drift), (300, 700), value=math.nan))
    assert_close(1e9 * padded.drift[:, 300:3300], found.drift, atol=1e-4, rtol=0)


def test_flat_and_empty_traces_have_no_spikes():
    with pytest.warns(UserWarning, match=r"traces \[1\] have too few"):
        found = deconvolve(torch.tensor([[3.0], [math.nan]]).expand(2, 50))
    assert not found.spikes.any()
    assert found.x.isfinite().all()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (torch.ones(2, 3, 30), {}, r"\(B, T\)"),
        (torch.ones(5), {}, "at least 20 readings"),
        (torch.ones(30), {"decay": 1.0}, "between 0 and 1"),
        (torch.ones(2, 30), {"lam": torch.ones(3)}, r"lam must be a number or broadcast to \(2,\)"),
        (torch.full((30,), math.inf), {}, "y"),
    ],
)
def test_bad_input_is_refused_by_name(y, options, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(y, **options)


def test_the_learned_model_looks_no_further_than_its_lag_and_ignores_units():
    model, y = LearnedDeconvolution(lag=6), traces(2, 200)[0]
    changed = (model(y) - model(y + (torch.arange(200) >= 100))).abs().amax(0) > 1e-9
    assert changed.nonzero().min() == 94
    assert_close(model(1e3 * y + 7), model(y))


@pytest.mark.slow
def test_learning_pays_where_the_indicator_rises_slowly():
    def correlation(estimate):
        return torch.corrcoef(torch.stack([estimate.flatten(), spikes.flatten()]))[0, 1]

    before, slow = torch.get_rng_state(), {"rise": 0.8, "noise": 0.5, "rate": 0.02}
    model = LearnedDeconvolution(channels=16).fit(*traces(4, 3000, **slow), steps=300, smoothing=1.0, lr=0.02)
    y, spikes = traces(2, 3000, seed=1, **slow)
    assert correlation(model(y)) > correlation(deconvolve(y).spikes) + 0.1
    assert torch.equal(before, torch.get_rng_state())
