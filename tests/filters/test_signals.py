"""Channels, arrays of sensors and heartbeats: vectors that are not pictures."""

import math

import cvxpy
import numpy as np
import pytest
import scipy.signal
import torch
from problems import measure, randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import RWL1DF, KalmanFilter, SparseKalman, Tracker, choose_filter, make_filter, torch_only
from torch_sparse_kf.data import Acquisition
from torch_sparse_kf.evaluation import choose_basis
from torch_sparse_kf.operators import Gaussian, Steering, Taps
from torch_sparse_kf.running import Settings, track_file
from torch_sparse_kf.solvers import L1, GroupL1, NonNegative, Problem, SemismoothNewton, lasso

ANGLES = torch.arange(72) * math.pi / 36
RING = 0.05 * torch.stack([ANGLES[::12].cos(), ANGLES[::12].sin()], 1)


def speech(samples, seed=0):
    """Coloured noise in syllables."""
    coloured = torch.from_numpy(scipy.signal.lfilter([1], [1, -1.5, 0.6], randn(samples, seed=seed)))
    return coloured * (0.05 + (torch.arange(samples) / 400).sin().relu())


def channel(taps, seed=1):
    return randn(taps, seed=seed) * (randn(taps, seed=seed + 1) > 1.2)


def through(path, far):
    return torch.from_numpy(scipy.signal.lfilter(path, [1], far))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_taps_filter_as_scipy_does_also_in_pieces(dtype):
    far, x = randn(2, 50, dtype=dtype), randn(1, 7, dtype=dtype)
    A, expected = Taps(far, 7, block=8), through(x[0], far)
    assert_close(measure(A, x[:, None].expand(2, 7, 7)).flatten(1)[:, :50], expected)
    assert_close(Taps(far[:, 20:], 7, block=30, past=far[:, :20])(x), expected[:, 20:])
    assert A.framed(expected).isnan().sum() == 12


def test_steering_delays_as_a_plane_wave_does():
    """A tone from the direction of the second sensor reaches it first, here by two samples."""
    A, tone = (
        Steering(torch.tensor([0.0, 2.0]), torch.tensor([1 / 16]), torch.tensor([0.0]), speed=1.0),
        torch.arange(16.0),
    )
    spectra = torch.fft.fft(torch.stack([tone, tone + 2]).mul(math.pi / 8).cos())[:, 1]
    assert_close(A(torch.tensor([[[8.0]]]))[0, 0], spectra)
    A, x, y = Steering(RING, torch.tensor([500.0, 900.0]), ANGLES), randn(1, 2, 72) + 0j, randn(1, 2, 6) + 1j
    assert_close(A(x).flatten(), A.matrix(x)[0] @ x.flatten())
    assert_close(A.adjoint(y).flatten(), A.matrix(x)[0].mH @ y.flatten())


@pytest.mark.slow
def test_auto_finds_two_directions_across_frequencies():
    A, x = Steering(RING, torch.linspace(500, 3000, 11), ANGLES), torch.zeros(1, 3, 11, 72, dtype=torch.complex64)
    x[..., [10, 30]] = randn(1, 3, 11, 2, dtype=x.dtype)
    track = Tracker(make_filter("auto", A.in_shape, operator=A))(A(x) + 0.03 * randn(1, 3, 11, 6, dtype=x.dtype), A)
    assert track.converged.all()
    assert squared_relative_error(track.x, x) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["real", "nonnegative", "blocks", "complex", "complex groups"])
def test_newton_equals_cvxpy_on_coherent_matrices(kind):
    is_complex = "complex" in kind
    A = (
        Steering(RING, torch.tensor([800.0]), ANGLES).vectors[0]
        if is_complex
        else Taps(speech(92), 72, block=92).matrix(randn(1))[0, 72:]
    )
    y, z, lam = randn(len(A), dtype=A.dtype), cvxpy.Variable(72, complex=is_complex, nonneg=kind == "nonnegative"), 0.01
    grouped = kind in ("blocks", "complex groups")
    norm = sum(2 * cvxpy.norm(z[i : i + 4]) for i in range(0, 72, 4)) if grouped else cvxpy.norm1(z)
    best = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(A.numpy() @ z - y.numpy()) / 2 + lam * norm)).solve(
        cvxpy.CLARABEL
    )
    problem = Problem.of(A, y[None], lam, GroupL1(4) if grouped else NonNegative() if kind == "nonnegative" else L1())
    solution = SemismoothNewton()(problem)
    assert solution.converged.all()
    assert solution.iterations < 150
    assert problem.objective(solution.z).item() == pytest.approx(best, rel=1e-5)
    assert_close(problem.objective(lasso(A, y[None], lam, penalty=problem.penalty).z), problem.objective(solution.z))


@pytest.mark.slow
def test_gradients_pass_through_the_solvers_for_coherent_matrices():
    A, y = Taps(speech(60), 40, block=60).matrix(randn(1))[0, 40:], randn(1, 1, 20)
    for penalty in (L1(), GroupL1(2)):
        tracker = Tracker(RWL1DF(lam=1.0, eta=1.0, reweightings=1, penalty=penalty))
        assert torch.autograd.gradcheck(
            lambda y, run=tracker: run(y, A).x, y.requires_grad_(), fast_mode=True, atol=1e-3
        )


@pytest.mark.parametrize("level", [0.0, 1e-3])
def test_rwl1_df_keeps_a_channel_through_silence(level):
    far, path = randn(1200), channel(64)
    far[400:900] *= level
    A = Taps(far, 64, block=40)
    track = Tracker(make_filter("rwl1-df", (64,)))(A.framed(through(path, far) + 0.01 * randn(1200, seed=5)), A)
    assert max(squared_relative_error(x, path) for x in track.x[0, 8:]) < 0.02


def left_by_nlms(far, mic, taps, step):
    rows, x, left = Taps(far, taps, block=len(far)).matrix(far)[0].numpy(), np.zeros(taps), np.zeros(len(mic))
    for t, row in enumerate(rows):
        left[t] = mic[t] - row @ x
        x += step * left[t] / (row @ row + 0.01) * row
    return torch.from_numpy(left)


def left_by_us(far, mic, taps, block=256):
    A = Taps(far, taps, block=block)
    return Tracker(SparseKalman())(A.framed(mic), A, record=["innovation"]).records["innovation"].flatten()[: len(mic)]


@pytest.mark.parametrize(("noise", "moves"), [(0.01, False), (1.0, False), (0.01, True)])
def test_the_sparse_kalman_filter_beats_nlms_at_its_best_step(noise, moves):
    far = speech(12000) * (torch.arange(12000) > 500)
    mic = torch.where((torch.arange(12000) > 7000) & moves, through(channel(128, 5), far), through(channel(128), far))
    mic = mic + noise * randn(12000, seed=9)
    theirs = min(left_by_nlms(far, mic.numpy(), 128, step)[4000:].square().sum() for step in (0.05, 0.2, 0.5, 1))
    assert left_by_us(far, mic, 128)[4000:].square().sum() < theirs
    assert choose_filter(Taps(far, 128)) == "sparse-kalman"


def test_it_never_sees_a_sample_before_it_has_predicted_it_whatever_the_block_and_the_path():
    far = speech(900)
    mic = (through(channel(16), far) + 0.1 * randn(900, seed=9)).index_fill(0, torch.tensor([40, 41]), math.nan)
    mic[750:] += 3 * randn(150, seed=8)
    left = left_by_us(far, mic, 16)
    assert left[600:750].std() < 0.1 * mic[600:750].std()
    assert_close(left_by_us(far, mic, 16, block=7), left)
    assert_close(left_by_us(1e-3 * far, 1e4 * mic, 16), 1e4 * left)
    with torch_only():
        assert_close(left_by_us(far, mic, 16), left)
    later = torch.arange(900) >= 700
    moved = left_by_us(far + later.roll(1) * later, mic + later, 16) - left
    assert_close(moved[:701], later[:701].double())


def voice(samples, pitch, seed):
    """Harmonics of a gliding pitch, in syllables. An adaptive filter predicts these far better than it does noise."""
    time = torch.arange(samples).double()
    phase = (2 * math.pi / pitch * (1 + 0.1 * (time / 900 + seed).sin())).cumsum(0)
    harmonics = sum((k * phase).sin() / k for k in range(1, 12)) + 0.2 * randn(samples, seed=seed)
    return harmonics * (0.02 + (time / (7 * pitch) + seed).sin().relu())


@pytest.mark.parametrize(("loudness", "least"), [(0.5, 20), (1.0, 16), (3.0, 10)])
def test_the_echo_stays_cancelled_while_both_ends_talk_and_afterwards(loudness, least):
    far, both, after = voice(48000, 110, 0), slice(24000, 40000), slice(40000, None)
    echo, near = through(channel(256), far), torch.zeros(48000).double()
    near[both] = voice(16000, 73, 1)
    near *= loudness * echo[both].std() / near[both].std()
    rest = left_by_us(far, echo + near + 1e-3 * echo.std() * randn(48000, seed=9), 256) - near
    assert 20 * (echo[both].norm() / rest[both].norm()).log10() > least
    assert 20 * (echo[after].norm() / rest[after].norm()).log10() > 25


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("far", ["dither", "comfort noise", "headset"])
def test_a_voice_without_an_echo_is_left_as_it_is(far, seed):
    near = voice(16000, 73, seed)
    dither = randn(16000, seed=seed + 5).round() / 32768
    played = {"dither": dither, "comfort noise": through(0.95 ** torch.arange(99), dither)}
    left = left_by_us(played.get(far, voice(16000, 110, seed + 5)), near, 256)
    assert (left - near).norm() < 0.01 * near.norm()


@pytest.mark.parametrize(("gain", "scale"), [(1, 1e-12), (1e-12, 1e-12), (1e-12, 1), (1, 1e12)])
def test_units_do_not_matter_in_single_precision(gain, scale):
    far = speech(2000).float()
    mic = (through(channel(16), far) + 0.1 * randn(2000, seed=9)).float()
    assert_close(left_by_us(gain * far, scale * mic, 16) / scale, left_by_us(far, mic, 16), atol=1e-3, rtol=0)
    A = randn(10, 30, 60).float()
    y, tracker = (A @ channel(60).float())[None], Tracker(SparseKalman())
    found = tracker(scale * y, gain * A[None], record=["std"])
    expected = tracker(y, A[None], record=["std"])
    assert_close(found.x * (gain / scale), expected.x, atol=1e-2, rtol=0)
    assert_close(found.std * (gain / scale), expected.std, atol=1e-2, rtol=0)


def test_it_is_matrix_free_for_other_operators_and_gains_from_each_frame():
    A, x = Gaussian(200, rate=0.15), channel(200).expand(1, 40, -1)
    y = measure(A, x)
    track = Tracker(SparseKalman())(y + 0.01 * randn(*y.shape), A, record=["std"])
    assert squared_relative_error(track.x[:, -1], x[:, -1]) < 2e-3
    assert ((track.x - x).abs() < 3 * track.std)[:, 20:].double().mean() > 0.95


def heartbeats(frames=10, samples=256):
    time = (torch.arange(frames * samples) % 217).double()
    waves = (0.2, 40, 8), (-0.2, 72, 2.5), (1.2, 80, 3), (-0.3, 88, 2.5), (0.35, 140, 14)
    return (
        sum(size * (-(((time - at) / width) ** 2) / 2).exp() for size, at, width in waves).sub(0.3).view(1, frames, -1)
    )


@pytest.mark.slow
def test_auto_picks_a_basis_for_a_heartbeat_and_none_for_spikes(tmp_path):
    x, A = heartbeats(), randn(128, 256)
    np.savez(file := tmp_path / "beats.npz", y=(x @ A.T)[0], A=A)
    outcome = track_file(file, tmp_path / "x.npy")
    assert "--set basis=" in outcome.notes[-1]
    whole = torch.from_numpy(np.load(outcome.output))
    assert squared_relative_error(whole, x[0]) < 0.01
    track_file(file, tmp_path / "a.npy", Settings(frames=4), save_state=tmp_path / "state")
    track_file(file, tmp_path / "b.npy", Settings(start=4), resume=tmp_path / "state")
    assert_close(torch.from_numpy(np.load(tmp_path / "b.npy")), whole[4:])
    assert choose_basis(Acquisition.of(channel(256).expand(1, 10, -1) @ A.T, A)) == "identity"


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_track_takes_controls(tmp_path, smooth, suffix):
    pushes, A, kalman = randn(9, 3), randn(2, 3, seed=1), KalmanFilter(0.01, 0.1, initial_var=1.0)
    np.savez(tmp_path / "y.npz", y=(y := pushes.cumsum(0) @ A.T), A=A)
    (np.save if suffix == "npy" else np.savetxt)(path := tmp_path / f"u.{suffix}", pushes)
    track_file(tmp_path / "y.npz", tmp_path / "x.npy", Settings(filter=kalman, smooth=smooth, start=2), control=path)
    expected = Tracker(kalman, smooth=smooth)(y[None, 2:], A, control=pushes[None, 2:]).x[0]
    assert_close(torch.from_numpy(np.load(tmp_path / "x.npy")).double(), expected, atol=1e-5, rtol=0)
    (np.save if suffix == "npy" else np.savetxt)(path, pushes[1:])
    with pytest.raises(ValueError, match="9 rows of 3 inputs"):
        track_file(tmp_path / "y.npz", tmp_path / "x.npy", control=path)
