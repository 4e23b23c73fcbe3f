import numpy as np
import pytest
import torch
from scan_simulation import FULL, IMAGES, KSPACE, MAPS, MASKS, C, H, W, fft, noise, radial

from torch_sparse_kf.data import coil_compression, estimate_maps, estimate_noise_var, prewhitening
from torch_sparse_kf.data.scans.coil_maps import KspacePool, espirit
from torch_sparse_kf.data.scans.raw_data import Frame

INSIDE = IMAGES[0] != 0


def agreement(maps, others=MAPS):
    """Maps are fixed only up to a phase at each pixel."""
    return np.abs(np.sum(np.conj(np.asarray(maps)) * others, 0))[INSIDE].min()


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("frames", [slice(None), slice(1), 0])
def test_maps_from_a_grid(frames, scale):
    maps = estimate_maps(torch.from_numpy(KSPACE[frames]) * scale)
    assert agreement(maps) > 0.99
    np.testing.assert_allclose(maps.norm(dim=0), 1, atol=1e-4)


def test_maps_from_spokes():
    kspace, path = map(torch.from_numpy, radial(IMAGES, 13))
    pool = KspacePool()
    for frame, places in zip(kspace, path, strict=True):
        pool.add(Frame(frame[None], places))
    assert agreement(espirit(pool.kspace()[0], (H, W), on_grid=False)) > 0.99


def test_maps_agree_with_sigpy():
    mri = pytest.importorskip("sigpy.mri")
    theirs = mri.app.EspiritCalib(FULL[0], crop=0, max_iter=30, show_pbar=False).run()
    assert agreement(estimate_maps(torch.from_numpy(FULL[0])), theirs) > 0.999


def test_maps_need_a_centre():
    with pytest.raises(ValueError, match="fully sampled patch .* 1x24"):
        estimate_maps(torch.from_numpy(FULL[0] * (np.arange(H)[:, None] % 2 == 0)))


def test_prewhitening_evens_out_correlated_noise_and_survives_a_dead_coil():
    samples = noise((C, C), 1, seed=1) @ noise((C, 500), 1)
    white = prewhitening(torch.from_numpy(samples)).numpy() @ samples
    np.testing.assert_allclose(white @ white.conj().T / 500, np.mean(abs(samples) ** 2) * np.eye(C), atol=1e-9)
    samples[2] = 0
    assert prewhitening(torch.from_numpy(samples)).abs().max() < 100


def test_compression_keeps_the_largest_singular_values():
    matrix, samples = coil_compression(torch.from_numpy(FULL[0]), 2).numpy(), FULL[0].reshape(C, -1)
    np.testing.assert_allclose(matrix @ matrix.conj().T, np.eye(2), atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(matrix @ samples, axis=1), np.linalg.svd(samples)[1][:2], rtol=1e-4)


@pytest.mark.parametrize("coils", [1, 4, 12])
def test_the_noise_level_under_a_sharp_image(coils):
    u, v = np.linspace(-1, 1, 96)[:, None], np.linspace(-1, 1, 96)
    maps = 1 / (u + 1j * v - 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None])
    kspace = np.fft.fftshift(np.fft.fft2((u**2 + v**2 < 0.4) * maps, norm="ortho"), (1, 2)) + noise(maps.shape, 1e-3)
    kspace[:, 1::2] = 0
    assert estimate_noise_var(torch.from_numpy(kspace)) == pytest.approx(1e-3, rel=0.35)


def test_maps_of_an_object_that_fills_the_field_of_view():
    maps = estimate_maps(torch.from_numpy(fft((IMAGES[0] + 0.5) * MAPS) * MASKS[0]))
    assert np.quantile(np.abs(np.sum(maps.numpy().conj() * MAPS, 0)), 0.05) > 0.99
