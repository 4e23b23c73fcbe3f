import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter
from test_kalman import noise, positive

from torch_sparse_kf import ExtendedL1Kalman, KalmanFilter, L1Kalman, TimeVarying, Tracker, l1_smooth
from torch_sparse_kf.operators import DCT, Dictionary, FunctionOperator, Scrambled
from torch_sparse_kf.solvers import FISTA, Homotopy


def minimiser(variable, objective):
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return torch.from_numpy(variable.value)


def whitened(covariance):
    return torch.linalg.inv(torch.linalg.cholesky(covariance)).numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "basis", "solver"),
    [
        (torch.float64, None, None),
        (torch.float64, None, Homotopy),
        (torch.float64, DCT(8), None),
        (torch.float64, Dictionary(8, noise(9)(8, 11)).requires_grad_(False), None),
        (torch.complex128, None, None),
    ],
)
def test_update_with_full_covariances_and_a_missing_entry_matches_cvxpy(dtype, basis, solver):
    draw = noise(0, dtype)
    F, A, y, first = 0.3 * draw(8, 8), draw(2, 4, 8), 3 * draw(2, 4), draw(2, 8)
    Q, R, P = positive(draw, 8), positive(draw, 4), positive(draw, 8)
    y[1, 2] = torch.nan
    l1 = L1Kalman(0.7, Q, R, initial_var=P, dynamics=F, basis=basis, solver=solver and solver())
    state = l1(first, y, A)
    W = torch.eye(8, dtype=dtype) if basis is None else basis.matrix(y)[0]
    for b, seen in enumerate(y.isfinite()):
        z = cp.Variable(W.shape[1], complex=dtype.is_complex)
        data = whitened(R[seen][:, seen]) @ (y[b, seen].numpy() - (A[b, seen] @ W).numpy() @ z)
        prior = whitened(F @ P @ F.mH + Q) @ (W.numpy() @ z - (F @ first[b]).numpy())
        expected = minimiser(z, (cp.sum_squares(data) + cp.sum_squares(prior)) / 2 + 0.7 * cp.norm1(z))
        assert (expected.abs() < 1e-6).any()
        torch.testing.assert_close(state.x[b], W @ expected, atol=1e-4, rtol=0)
    assert state.converged.all()


def sparse_walk(seed, size=48, count=16, frames=10):
    draw = noise(seed, torch.float32)
    x = torch.zeros(3, frames, size)
    x[..., ::16] = 1 + (0.05 * draw(3, frames, 3)).cumsum(1)
    return x, draw(3, frames, count, size) / count**0.5, draw


def error(estimate, x):
    return ((estimate - x).square().sum() / x.square().sum()).item()


@pytest.mark.slow
def test_sparsity_beats_the_plain_filter_and_smoothing_beats_both():
    x, A, draw = sparse_walk(1)
    y = (A @ x[..., None])[..., 0] + 0.01 * draw(3, 10, 16)
    plain, sparse = (error(Tracker(kind())(y, A).x, x) for kind in (KalmanFilter, L1Kalman))
    assert error(l1_smooth(y, A).x, x) < sparse < plain / 3


@pytest.mark.slow
def test_gradients_pass_through_a_converged_nonlinear_update():
    draw = noise(2)

    def run(y, A, lam, q):
        extended = ExtendedL1Kalman(lam, q, 0.1, response=torch.sinh, dynamics=torch.tanh, solver=FISTA(tol=1e-14))
        return Tracker(extended)(y, A).x

    inputs = draw(2, 2, 3), draw(3, 4), torch.tensor(0.8).double(), draw(4).exp()
    assert torch.autograd.gradcheck(run, [part.requires_grad_() for part in inputs], atol=1e-4, fast_mode=True)


def test_without_the_l1_term_the_extended_filter_matches_filterpy():
    draw = noise(3)
    beacons, y, first = 5 * draw(4, 2), 6 + draw(1, 6, 4), draw(2)
    ranges = FunctionOperator(lambda x: (x[:, None] - beacons).norm(dim=2), 2, linear=False)
    extended = ExtendedL1Kalman(0.0, 0.1, 0.5, initial_var=1.0, dynamics=lambda x: x + 0.3 * x.sin())
    track = Tracker(extended)(y, ranges, first)

    def distance(x):
        return np.linalg.norm(x - beacons.numpy(), axis=1)

    reference = ExtendedKalmanFilter(2, 4)
    reference.x, reference.R = first.numpy(), 0.5 * np.eye(4)
    for t in range(6):
        F = np.diag(1 + 0.3 * np.cos(reference.x))
        reference.x, reference.P = reference.x + 0.3 * np.sin(reference.x), F @ reference.P @ F + 0.1 * np.eye(2)
        reference.update(y[0, t].numpy(), lambda x: (x - beacons.numpy()) / distance(x)[:, None], distance)
        np.testing.assert_allclose(track.x[0, t], reference.x, atol=1e-7)


def test_relinearising_reaches_a_stationary_point_of_the_nonlinear_objective():
    draw = noise(4)
    A, y = draw(5, 8) / 2, 0.6 * draw(2, 5).tanh()
    y[0, 1] = torch.nan

    def response(u):  # mixes the entries, so the missing one still takes part
        return (u + 0.3 * u.roll(1, 1)).tanh()

    x = ExtendedL1Kalman(0.5, 1.0, 0.05, initial_var=0.0, response=response, linearisations=15)(None, y, A).x
    x.requires_grad_()
    ((response(x @ A.T) - y.nan_to_num()).square() * y.isfinite() / 0.1).sum().add(x.square().sum() / 2).backward()
    assert (x.grad + 0.5 * x.sign())[x != 0].abs().max() < 1e-3
    assert x.grad[x == 0].abs().max() <= 0.5


@pytest.mark.slow
def test_a_saturating_sensor_is_tracked_better_with_its_response():
    x, A, _ = sparse_walk(5)
    y = (2 * A @ x[..., None])[..., 0].tanh()
    extended = Tracker(ExtendedL1Kalman(response=torch.tanh, linearisations=2))(y, 2 * A).x
    assert error(extended[:, 3:], x[:, 3:]) < error(Tracker(L1Kalman())(y, 2 * A).x[:, 3:], x[:, 3:]) / 10


@pytest.mark.parametrize(
    ("filter", "y", "message"),
    [
        (ExtendedL1Kalman(response=torch.log), torch.ones(1, 2), "must be finite"),
        (ExtendedL1Kalman(response=lambda u: u[:, :1]), torch.ones(1, 2), "keep the shape"),
        (ExtendedL1Kalman(response=torch.tanh), 1j * torch.ones(1, 2), "complex"),
        (L1Kalman(lam=torch.ones(3)), torch.ones(1, 2), "lam must"),
    ],
)
def test_bad_models_are_named(filter, y, message):
    with pytest.raises(ValueError, match=message):
        filter(None, y, torch.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize("sparse", ["states", "innovations"])
@pytest.mark.parametrize("case", ["identity", "matrices", "function", "complex"])
def test_smoother_matches_cvxpy(sparse, case):
    dtype = torch.complex128 if case == "complex" else torch.float64
    draw, identity = noise(6, dtype), torch.eye(6, dtype=dtype)
    A, y, lam = draw(2, 4, 3, 6), draw(2, 4, 3), torch.tensor([[0.3], [0.6], [0.6], [0.8]])
    y[0, 1], y[1, 2, 0] = torch.nan, torch.nan
    F = identity.expand(4, 6, 6) if case == "identity" else 0.4 * draw(4, 6, 6)
    dynamics = {"identity": None, "function": TimeVarying(lambda x, t: x @ F[t].T)}.get(case, F)
    basis, W = ("dct", DCT(6).matrix(y)[0]) if case == "matrices" else (None, identity)
    kappa = 0.5 if sparse == "states" else None
    smoothed = l1_smooth(y, A, lam, sparse=sparse, kappa=kappa, dynamics=dynamics, basis=basis, solver=FISTA(tol=1e-7))
    for b in range(2):
        z, frames, objective = cp.Variable((4, 6), complex=dtype.is_complex), [], 0
        for t, seen in enumerate(y[b].isfinite()):
            x = W.numpy() @ z[t]
            if t and sparse == "innovations":
                x = x + F[t].numpy() @ frames[-1]
            elif t:
                objective += kappa / 2 * cp.sum_squares(x - F[t].numpy() @ frames[-1])
            if seen.any():
                objective += cp.sum_squares(y[b, t, seen].numpy() - A[b, t, seen].numpy() @ x) / 2
            objective += lam[t].item() * cp.norm1(z[t])
            frames.append(x)
        torch.testing.assert_close(smoothed.z[b], minimiser(z, objective), atol=3e-4, rtol=0)
        np.testing.assert_allclose(smoothed.x[b], np.stack([x.value for x in frames]), atol=3e-4)
    assert smoothed.converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("sparse", ["states", "innovations"])
def test_smoother_takes_any_solver_follows_units_and_has_gradients(sparse):
    draw = noise(7)
    y, A, F = draw(2, 3, 3), draw(3, 5), 0.5 * draw(5, 5)

    def run(y, A, F, lam=0.2, solver=None):
        return l1_smooth(y, A, lam, sparse=sparse, dynamics=F, solver=solver or Homotopy()).x

    torch.testing.assert_close(run(y, A, F, solver=FISTA(tol=1e-8)), run(y, A, F), atol=1e-4, rtol=0)
    small, large = (run(unit * y.float(), A.float(), F, None, FISTA(iterations=30)) / unit for unit in (1e-6, 1e6))
    torch.testing.assert_close(small, large, atol=1e-3, rtol=0)
    inputs, solver = [part.requires_grad_() for part in (y, A, F)], FISTA(iterations=10)
    assert torch.autograd.gradcheck(lambda *parts: run(*parts, solver=solver), inputs, fast_mode=True)


@pytest.mark.slow
def test_smoother_is_matrix_free_on_images():
    x = torch.zeros(1, 4, 128, 128)
    x[..., 5::20, 7::20] = 1
    A = Scrambled((128, 128), rate=0.05)
    y = torch.stack([A.at(t)(x[:, t]) for t in range(4)], 1)
    assert error(l1_smooth(y, A, solver=FISTA(iterations=250)).x, x) < 0.02


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sparse": "both"}, "sparse must be one of"),
        ({"dynamics": torch.tanh}, "dynamics must be a linear map"),
        ({"dynamics": torch.eye(4)}, "dynamics act on 4"),
        ({"lam": torch.ones(7)}, "lam must be a number or broadcast"),
        ({"sparse": "innovations", "kappa": 1.0}, "kappa applies only"),
        ({"A": torch.ones(5, 2, 3)}, "5 frames"),
    ],
)
def test_bad_smoother_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        l1_smooth(**{"y": torch.ones(1, 3, 2), "A": torch.ones(2, 3)} | arguments)


def test_the_manual_page_runs():
    page, names = (Path(__file__).parents[2] / "docs" / "kalman.md").read_text(), {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["smoothed"].z.flatten().argmax() == 2
