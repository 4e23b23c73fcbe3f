from pathlib import Path

import numpy as np
import pytest
import pywt
import scipy.linalg
import torch

from torch_sparse_kf.data import Clip, Sensing, generated_scene, load_measurements, save_measurements
from torch_sparse_kf.operators import WaveletPatterns

FIXTURES = Path(__file__).parents[1] / "fixtures"
SENSINGS = {
    "hadamard": {"operator": "hadamard", "options": {"order": "sequency", "fixed": 4}},
    "pairs": {"operator": "hadamard", "pairs": True, "dark": 3.0},
    "photons": {"operator": "hadamard", "photons": 1e12, "dark": 1e10},
    "pixel-photons": {"operator": "pixel-mask", "photons": 1e12, "dark": 1e10},
    "wavelet": {"operator": "wavelet", "options": {"wavelet": "db2", "fixed": 4}},
    "blocks": {"operator": "blocks", "options": {"block": 3}},
    "snapshot": {"operator": "snapshot"},
    "cartesian-mri": {"operator": "cartesian-mri", "options": {"coils": 2, "phase": "rough"}},
    "radial-mri": {"operator": "radial-mri", "options": {"coils": 2, "spokes": 3}},
}


def fixture_clip():
    """What the committed files measured, at rate 0.5 with seed 3 and no noise."""
    return (np.arange(4 * 16 * 4).reshape(4, 16, 4) ** 2 % 256).astype(np.uint8)


def fixture_sensing(name):
    return Sensing(rate=0.5, noise_var=0, seed=3, **SENSINGS[name])


@pytest.mark.parametrize("name", SENSINGS)
def test_files_of_version_2_keep_their_meaning(tmp_path, name):
    np.save(tmp_path / "clip.npy", fixture_clip())
    committed, clip = load_measurements(FIXTURES / f"measurements_v2_{name}.npz"), Clip(tmp_path / "clip.npy")
    assert committed.sensing == fixture_sensing(name).settled(clip.shape, clip.levels)
    for (y, A), (truth, fresh, _) in zip(committed, fixture_sensing(name).simulate(clip), strict=True):
        assert (y - A(truth)).norm() < 1e-3 * y.norm()
        assert (y - fresh).norm() < 1e-3 * y.norm()


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("name", [*SENSINGS, "fourier", "noiselet"])
def test_a_simulation_is_what_its_file_gives_and_its_noise_is_as_reported(tmp_path, name, colour):
    scene = 100 * generated_scene(8, (32, 32)).numpy() + 60
    np.save(tmp_path / "clip.npy", np.stack([scene, scene / 2, scene / 3], -1) if colour else scene)
    settings = SENSINGS.get(name, {"operator": name}) | ({"photons": 200, "dark": 5} if "photons" in name else {})
    clip, sensing = Clip(tmp_path / "clip.npy"), Sensing(**settings)
    save_measurements(tmp_path / "m.npz", clip, sensing)
    acquisition, noise = load_measurements(tmp_path / "m.npz"), []
    for (y, A), (truth, simulated, same) in zip(acquisition, sensing.simulate(clip), strict=True):
        assert truth.shape == (3 if colour else 1, *acquisition.shape)
        assert torch.equal(y, simulated)
        assert torch.equal(A(truth), same(truth))
        residual, sampled = (y - A(truth)).flatten(1), A.observed(y)
        noise.append(residual if sampled is None else residual[:, sampled[0]])
    assert torch.cat(noise).abs().square().mean() == pytest.approx(acquisition.noise_var, rel=0.12)


def test_pairs_are_the_light_behind_mirrors():
    x = torch.rand(1, 1, 4, 4, generator=torch.Generator().manual_seed(0))
    sensing = Sensing(operator="hadamard", rate=1, noise_var=0, dark=7, options={"order": "natural"})
    ((_, reading, _),) = sensing.settled((4, 4), (0, 1)).recorded(x)
    mirrors = np.stack([scipy.linalg.hadamard(16) > 0, scipy.linalg.hadamard(16) < 0])
    np.testing.assert_allclose(reading[0], mirrors @ x.flatten().numpy() / 4 + 7, rtol=1e-5)


def test_mri_sees_video_from_black_with_the_stated_phase():
    x = generated_scene(3, (9, 12))
    truths = torch.cat([truth for truth, *_ in Sensing(operator="cartesian-mri").simulate(iter(x))])
    u, v = np.linspace(-1, 1, 9)[:, None], np.linspace(-1, 1, 12)
    np.testing.assert_allclose(truths, (x.numpy() + 1) * np.exp(1j * (u + 0.7 * v**2 + 0.5 * u * v)), atol=1e-5)


def test_frames_that_fill_no_snapshot_are_named():
    with pytest.warns(UserWarning, match="last 2 frames"):
        assert len(list(Sensing(operator="snapshot").simulate(torch.ones(10, 4, 4)))) == 2
    with pytest.raises(ValueError, match="measures 4 frames, but the clip has only 3"):
        list(Sensing(operator="snapshot").simulate(torch.ones(3, 4, 4)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"operator": "hadamard", "options": {"coils": 2}}, "no option 'coils'; it takes rows, order, fixed"),
        ({"operator": "radial-mri", "options": {"phase": "wild"}}, "phase must be one of"),
        ({"operator": "blocks", "photons": 5}, "not for blocks"),
        ({"operator": "pixel-mask", "pairs": True}, "not for pixel-mask"),
        ({"photons": 5, "noise_var": 1}, "not both"),
        ({"operator": "cartesian-mri", "rate": 2}, "at most 1"),
    ],
)
def test_a_sensing_that_cannot_be_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        next(Sensing(**settings).simulate(torch.ones(1, 8, 8)))


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db3", "sym4"])
def test_wavelet_patterns_are_those_of_pywavelets(wavelet):
    random = np.random.default_rng(0)
    x, mask = random.normal(size=(16, 24)), random.random((16, 24)) < 0.4
    expected = pywt.coeffs_to_array(pywt.wavedec2(x, wavelet, "periodization", 3))[0][mask]
    A = WaveletPatterns(x.shape, mask=torch.from_numpy(mask), wavelet=wavelet)
    y = A(torch.from_numpy(x)[None])
    np.testing.assert_allclose(y[0], expected, atol=1e-10)
    torch.testing.assert_close(A(A.adjoint(y)), y)
    assert float((A.adjoint(y) * torch.from_numpy(x)).sum()) == pytest.approx(np.sum(expected**2))


def test_wavelet_patterns_run_from_coarse_to_fine():
    x = torch.arange(16.0).reshape(1, 4, 4).repeat_interleave(4, 1).repeat_interleave(4, 2)
    A = WaveletPatterns((16, 16), rows=20)
    torch.testing.assert_close(A.adjoint(A(x)), x)
    assert not torch.equal(A.at(0).matrix(x), A.at(1).matrix(x))
