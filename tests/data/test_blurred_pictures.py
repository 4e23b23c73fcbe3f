"""Photographs and lensless captures, as their cameras write them."""

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.signal import fftconvolve

from torch_sparse_kf.data import generated_scene, load_measurements
from torch_sparse_kf.running import Settings, track_file

TAPS = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
GAUSSIAN, STREAK = np.outer(TAPS, TAPS) / TAPS.sum() ** 2, np.eye(9) / 9
SCENES = (generated_scene(3, (40, 48), seed=1).numpy() + 1) / 2
COUNTS = np.random.default_rng(0).integers(0, 2**16, (2, 12, 16, 3)).astype(np.uint16)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", GAUSSIAN)


def photograph(scene, psf):
    y = fftconvolve(scene, psf, "valid")
    return y + np.random.default_rng(0).normal(0, 0.005, y.shape)


def tracked(filter=None):
    return np.load(track_file("y.npy", "x.npy", Settings(filter=filter, reading={"psf": "psf.npy"})).output)


def gain(x, y, scene):
    return 20 * np.log10(np.linalg.norm(y - scene[4:-4, 4:-4]) / np.linalg.norm(x - scene[4:-4, 4:-4]))


def readings(path, psf="psf.npy", **options):
    return torch.stack([y for y, _ in load_measurements(path, psf=psf, **options)]).numpy()


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("filter", [None, "learned-camera"])
@pytest.mark.parametrize("psf", [GAUSSIAN, STREAK], ids=["out of focus", "shaken"])
def test_a_photograph_whose_scene_goes_on_gets_sharper(psf, filter):
    np.save("y.npy", y := photograph(SCENES[0], psf))
    np.save("psf.npy", np.pad(psf, 10))
    assert gain(tracked(filter)[0], y, SCENES[0]) > 1


@pytest.mark.parametrize("psfs", [[GAUSSIAN] * 3, [GAUSSIAN, STREAK, STREAK[::-1]]], ids=["one psf", "one a colour"])
def test_each_colour_gets_sharper(psfs):
    np.save("y.npy", y := np.stack([photograph(*each) for each in zip(SCENES, psfs, strict=True)], -1))
    np.save("psf.npy", GAUSSIAN if psfs[1] is GAUSSIAN else np.stack(psfs, -1))
    assert (x := tracked()).shape == (1, *y.shape)
    assert all(gain(x[0, ..., c], y[..., c], SCENES[c]) > 1 for c in range(3))


def test_a_lensless_psf_leaves_the_scene_the_size_of_the_picture():
    np.save("y.npy", SCENES[0])
    np.save("psf.npy", np.pad(np.random.default_rng(0).random((24, 28)) < 0.1, ((8, 8), (10, 10))))
    assert load_measurements("y.npy", psf="psf.npy").shape == (40, 48)
    assert load_measurements("y.npy", psf="psf.npy", boundary="open").crop == (40, 48)


@pytest.mark.parametrize(
    ("name", "write", "pixels"),
    [
        ("y.png", imagecodecs.imwrite, COUNTS[0]),
        ("y.png", imagecodecs.imwrite, COUNTS[0, ..., 0].copy()),
        ("y.png", lambda name, pixels: Image.fromarray(pixels).convert("RGBA").save(name), COUNTS[0].astype("u1")),
        ("y.tif", tifffile.imwrite, COUNTS[0]),
        ("y.tiff", tifffile.imwrite, COUNTS[0, ..., 0].astype("f4")),
        ("y.tif", tifffile.imwrite, COUNTS[..., 0]),
        ("y.tif", tifffile.imwrite, COUNTS),
        ("y.npy", np.save, COUNTS),
        ("y.npy", lambda name, pixels: np.save(name, np.moveaxis(pixels, 0, -1)), COUNTS),
    ],
)
def test_pictures_keep_their_counts(name, write, pixels):
    write(name, pixels)
    planes = np.moveaxis(pixels, -1, -3) if pixels.shape[-1] == 3 else pixels[..., None, :, :]
    np.testing.assert_array_equal(readings(name, dark=5), planes.reshape(-1, *planes.shape[-3:]) - 5.0)


@pytest.mark.parametrize("name", ["psf.png", "psf.tif"])
@pytest.mark.parametrize("colour", [False, True])
def test_a_picture_of_the_psf_has_any_exposure(name, colour):
    counts = np.rint(6e4 * GAUSSIAN[..., None] * [10, 3, 5]).astype(np.uint16)
    imagecodecs.imwrite(name, counts if colour else counts[..., 0].copy())
    np.save("y.npy", COUNTS[0])
    (_, A), (_, exact) = (load_measurements("y.npy", psf=psf).first() for psf in (name, "psf.npy"))
    x = torch.from_numpy(SCENES[:, :20, :24])
    torch.testing.assert_close(A(x), exact(x), atol=1e-3, rtol=0)


def test_frames_along_the_last_axis_are_not_taken_for_narrow_pictures():
    np.save("y.npy", stack := np.moveaxis(np.concatenate([SCENES, SCENES]), 0, -1))
    with pytest.raises(ValueError, match="--time-axis"):
        readings("y.npy")
    np.save("y.npy", stack[..., :3])
    np.testing.assert_array_equal(readings("y.npy", time_axis="last")[:, 0], SCENES)
