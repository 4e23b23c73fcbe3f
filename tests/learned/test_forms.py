"""The unrolled and the shortened form of a classical filter."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_sparse_kf import ConvergenceWarning, HBKalman, KalmanFilter, Tracker, make_filter
from torch_sparse_kf.data import drifting_support
from torch_sparse_kf.evaluation import nmse
from torch_sparse_kf.solvers import ISTA
from unrolled import UnrolledHBKalman, load_recipe, load_tracker, save_tracker, train, unroll
from unrolled.layers.forms import cut_short

FAMILIES = "bpdn-df", "rwl1-df", "hb-kalman", "homotopy-kalman"


def scene(frames=6, **options):
    return drifting_support(frames, **{"batch": 2, "size": 24, "measurements": 12, "active": 2} | options)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_weight_of_an_unrolled_form_gets_a_gradient_and_the_filter_is_left_alone(name):
    data, classical = scene(), make_filter(name, (24,), noise_var=0.01, dynamics=torch.eye(24))
    before, form = repr(classical), unroll(classical, 3)
    nmse(Tracker(form)(data.y, data.A).x, data.x).sum().backward()
    assert all(each.grad.any() for each in form.parameters() if each.requires_grad)
    assert (form.budget((24,))[1], form.robust, form.noise_var.value) == (3, classical.robust, 0.01)
    assert repr(classical) == before
    assert not any(each.requires_grad for each in classical.parameters())


@pytest.mark.parametrize("name", ["bpdn-df", "rwl1-df", "homotopy-kalman"])
def test_one_untrained_layer_is_one_classical_step(name):
    data, classical = scene(), make_filter(name, (24,), noise_var=0.01)
    forms = (
        unroll(classical, 1),
        cut_short(classical, 1),
        make_filter(name, (24,), noise_var=0.01, solver=ISTA(iterations=1)),
    )
    first, *others = (Tracker(form).eval()(data.y, data.A).x for form in forms)
    for other in others:
        assert_close(first, other)


@pytest.mark.parametrize("name", FAMILIES)
def test_an_unrolled_form_can_be_saved(name, tmp_path):
    data, tracker = scene(), Tracker(unroll(make_filter(name, (24,), noise_var=0.01, basis="dct"), 3))
    save_tracker(tracker, path := tmp_path / "form.safetensors")
    assert_close(load_tracker(path)(data.y, data.A).x, tracker(data.y, data.A).x)


def test_a_short_search_admits_so_many_components():
    data = scene(1, active=4, noise_var=1e-6)
    with pytest.warns(ConvergenceWarning):
        assert Tracker(cut_short(HBKalman(1e-6), 2))(data.y, data.A).x.count_nonzero(2).max() == 2


def test_a_filter_with_no_solver_has_no_unrolled_form():
    with pytest.raises(TypeError, match="KalmanFilter has no unrolled form"):
        unroll(KalmanFilter())


def test_a_guard_rescales_the_whole_posterior_of_unrolled_hb_kalman():
    data, step = scene(24, size=64, measurements=32, process_var=1e-4, noise_var=1e-4), UnrolledHBKalman()
    gain, step.robust = torch.where(torch.arange(24) < 12, 1.0, 30.0)[:, None], True
    track = Tracker(step)(gain * data.y, data.A)
    assert_close(track.state.z, track.state.x)
    assert nmse(track.x, gain * data.x)[:, 12:17].max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hb-kalman", "homotopy-kalman"])
def test_the_recipe_improves_on_the_untrained_form(name, tmp_path):
    data, test = scene(120, batch=1), scene(20, seed=1)
    np.savez(file := tmp_path / "scene.npz", x=data.x[0], y=data.y[0], A=data.A[0])
    recipe = load_recipe(name, data=file, output=tmp_path / "run", options={"layers": 2}, epochs=1, epoch_batches=4)
    trackers = train(recipe, progress=False), Tracker(unroll(make_filter(name, (24,)), 2))
    trained, untrained = (nmse(tracker(test.y, test.A).x, test.x).log().mean() for tracker in trackers)
    assert trained < untrained
