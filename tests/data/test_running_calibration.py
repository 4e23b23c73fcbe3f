"""Renewals of a running calibration, which happen beside the tracker."""

from concurrent.futures import Future

import numpy as np
import pytest
import torch
from scan_simulation import FULL, noise

from torch_sparse_kf.data import beating_heart, load_measurements
from torch_sparse_kf.data.scans import calibration
from torch_sparse_kf.operators import CartesianMRI, random_lines, ring_coils

FRAMES = 35


def maps_of(path, **options):
    return [A.coils(y)[0] for y, A in load_measurements(path, causal=True, **options)]


def renewals(maps):
    """The frames, counted from 1, whose maps differ from those before."""
    return [t + 1 for t in range(1, len(maps)) if not torch.equal(maps[t], maps[t - 1])]


@pytest.fixture
def scan(tmp_path):
    kspace = np.broadcast_to(FULL[0], (FRAMES, *FULL.shape[1:]))
    np.savez(path := tmp_path / "k.npz", kspace=kspace + noise(kspace.shape, 1e-2))
    return path


def test_maps_are_renewed_as_the_frames_double_and_last_at_the_limit(scan):
    assert renewals(maps_of(scan)) == [4, 8, 16, 32]
    assert renewals(maps_of(scan, calibration_frames=11)) == [4, 8, 11]


def test_no_result_depends_on_how_long_a_renewal_takes(scan, monkeypatch):
    class AtTheLastMoment(Future):
        def __init__(self, job):
            super().__init__()
            self.result = job

    def at_once(job):
        (future := Future()).set_result(job())
        return future

    usual = torch.stack(maps_of(scan))
    for start in (at_once, AtTheLastMoment):
        monkeypatch.setattr(calibration, "BackgroundJob", start)
        torch.testing.assert_close(torch.stack(maps_of(scan)), usual)


@pytest.mark.parametrize(("side", "coils", "virtual_coils"), [(32, 4, None), (48, 4, None), (32, 6, 4)])
def test_renewed_maps_keep_the_phase_of_every_pixel(side, coils, virtual_coils, tmp_path):
    shape = (side, side)
    A, heart = CartesianMRI(random_lines(shape, 10, 4), ring_coils(shape, coils)), beating_heart(10, shape)
    np.savez(path := tmp_path / "k.npz", kspace=torch.cat([A.at(t)(x[None]) for t, x in enumerate(heart)]))
    maps = maps_of(path, virtual_coils=virtual_coils)
    assert renewals(maps)
    for t in renewals(maps):
        assert (maps[t - 1].conj() * maps[t - 2]).sum(1).angle().abs().max() < 0.01
