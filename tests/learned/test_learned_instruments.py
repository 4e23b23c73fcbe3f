"""Gradients reach an instrument's patterns, and what is learned can be measured with."""

import contextlib

import numpy as np
import pytest
import torch
from problems import measure, randn
from test_lightning import trainer
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_sparse_kf import RWL1DF, Tracker, ZeroFilling, torch_only
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Sensing, generated_scene, load_measurements
from torch_sparse_kf.operators import CartesianMRI, NonCartesianMRI, golden_angle_spokes, ring_coils
from unrolled import LearnedLines, LearnedMasks, LearnedPatterns, LearnedTrajectory, TrackerModule, UnrolledFISTA

SHAPE = (16, 16)
MAPS = ring_coils(SHAPE, 2)
INSTRUMENTS = {
    "cartesian-mri": lambda: LearnedLines(SHAPE, 2, frames=2, maps=MAPS),
    "radial-mri": lambda: LearnedTrajectory(golden_angle_spokes(SHAPE, 2, 3), SHAPE, MAPS),
    "snapshot": lambda: LearnedMasks((4, *SHAPE)),
    "binary": lambda: LearnedPatterns(SHAPE, 32),
}


@pytest.mark.slow
def test_the_gradient_of_a_trajectory_is_exact():
    x, y = randn(1, 6, 5, dtype=torch.complex128), randn(1, 2, 7, dtype=torch.complex128, seed=1)

    def both_ways(trajectory):
        A = NonCartesianMRI(trajectory, (6, 5), ring_coils((6, 5), 2)).at(1)
        return A(x), A.adjoint(y), A.normal(x)

    assert torch.autograd.gradcheck(both_ways, randn(2, 7, 2, seed=2).requires_grad_(), eps=1e-4, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("path", [contextlib.nullcontext, torch_only])
def test_a_mask_gets_the_gradient_of_its_relaxation_where_it_is_zero_too(path):
    x, hard = randn(1, 8, 8, dtype=torch.complex128), (randn(8, 8) > 0).double()
    mask, relaxed = hard.clone().requires_grad_(), hard.clone().requires_grad_()
    A, full = CartesianMRI(mask), CartesianMRI(torch.ones(8, 8))
    with path():
        estimate = ZeroFilling()(None, A(x), A).x
    expected = full.adjoint(relaxed * full(x))
    assert_close(estimate, expected)
    for each in (estimate, expected):
        (each - x).abs().square().sum().backward()
    assert_close(mask.grad, relaxed.grad)
    assert mask.grad[hard == 0].all()


@pytest.mark.slow
def test_lines_go_to_where_the_energy_is():
    rows = torch.tensor([1, 2, 4, 5, 11, 13, 14, 15])
    spectra = randn(4, 1, *SHAPE, dtype=torch.complex64) * torch.full((16, 1), 0.1).index_fill(0, rows, 1.0)
    x, lines = CartesianMRI(torch.ones(SHAPE)).adjoint(spectra), LearnedLines(SHAPE, 2, centre=0)
    loader = DataLoader([{"x": x}] * 60, None, generator=torch.Generator())
    trainer().fit(TrackerModule(Tracker(ZeroFilling()), lr=0.3, sensing=lines), loader)
    assert lines.patterns()[0].nonzero()[:, 0].tolist() == rows.tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", INSTRUMENTS)
def test_it_learns_with_a_tracker_and_is_given_to_measure(name, tmp_path):
    instrument, clip = INSTRUMENTS[name](), generated_scene(8, SHAPE)
    x = clip.reshape(1, -1, *instrument.in_shape)[:, :2]
    tracker = Tracker(RWL1DF(basis="wavelet", solver=UnrolledFISTA(4), reweightings=1, image_steps=False))
    module, first = (
        TrackerModule(tracker.requires_grad_(False), lr=0.1, sensing=instrument),
        instrument.patterns().detach(),
    )
    loader = DataLoader([{"x": x}] * 25, None, generator=torch.Generator())
    before = trainer().test(module, loader, verbose=False)[0]["test_db"]
    trainer().fit(module, loader)
    assert trainer().test(module, loader, verbose=False)[0]["test_db"] < before
    assert not torch.equal(instrument.patterns(), first)
    assert name == "radial-mri" or torch.equal(instrument.patterns().unique(), first.unique())

    instrument.save(pattern := tmp_path / "pattern.npy")
    np.save(tmp_path / "clip.npy", clip.numpy() + 1)
    options = [f"pattern={pattern}", *["coils=2", "phase=none"] * ("mri" in name)]
    flags = ["--operator", name, "--noise-var", "0", *(f"--option={each}" for each in options)]
    assert main(["measure", str(tmp_path / "clip.npy"), "-o", str(tmp_path / "m.npz"), *flags]) == 0
    pattern.unlink()
    stored = torch.stack([y for y, _ in load_measurements(tmp_path / "m.npz")], 1)
    with torch.no_grad():
        assert_close(stored, measure(instrument, (clip + 1).reshape(1, -1, *instrument.in_shape)), atol=1e-4, rtol=0)


def test_a_pattern_must_fit_and_a_stored_sensing_opens_no_path(tmp_path):
    np.save(tmp_path / "p.npy", np.ones((2, 5)))
    sensing = Sensing(operator="cartesian-mri", options={"pattern": str(tmp_path / "p.npy")})
    with pytest.raises(ValueError, match="still names a file"):
        sensing.build(SHAPE)
    with pytest.raises(ValueError, match=r"shape \(frames, 16\), got \(2, 5\)"):
        sensing.settled(SHAPE, (0, 1)).build(SHAPE)
