"""Scans that calibrate themselves. The measurements come from the direct sum, or from BART."""

import shutil
import subprocess

import numpy as np
import pytest
from scan_simulation import (
    FULL,
    IMAGES,
    KSPACE,
    MAPS,
    C,
    H,
    T,
    W,
    correlation,
    error,
    fft,
    noise,
    save_cfl,
    tracked,
)

from torch_sparse_kf.data import load_measurements

SIDE = 32
DELAYS = np.array([[0.8, 0.1], [0.1, -0.4]])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(**arrays):
    np.savez("k.npz", **arrays)
    return "k.npz"


def radial_scan(frames=4, spokes=13, delays=0 * DELAYS, coils=4, oversampling=1, outside=0.0):
    """K-space, the nominal trajectory and the image, of a still object in a field twice as wide as the image."""
    u, v = (np.arange(2 * SIDE)[:, None] - SIDE) / SIDE, (np.arange(2 * SIDE) - SIDE) / SIDE
    scene = (u**2 / 0.15 + v**2 / 0.1 < 1) * (1.0 + ((u - 0.1) ** 2 + v**2 < 0.01)) + outside * (
        u**2 + (v - 0.7) ** 2 < 0.02
    )
    maps = 1 / (u + 1j * v - 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None])
    angles = np.arange(frames * spokes).reshape(frames, spokes, 1) * np.pi * (5**0.5 - 1) / 2
    step = np.stack([np.cos(angles), np.sin(angles)], -1) / oversampling
    nominal = step * (np.arange(SIDE * oversampling) - SIDE * oversampling // 2)[:, None]
    down, across = (np.exp(-2j * np.pi * (nominal + step @ delays)[..., axis, None] * v) for axis in (0, 1))
    kspace = np.einsum("trmh,trmw,chw->tcrm", down, across, scene * maps / np.linalg.norm(maps, axis=0), optimize=True)
    middle = slice(SIDE // 2, SIDE // 2 + SIDE)
    return kspace / SIDE + noise(kspace.shape, 1e-4), nominal, scene[middle, middle]


def stated_delays(notes):
    words = next(note for note in notes if "gradient delays" in note).split()
    return [float(words[4]), float(words[8])]


@pytest.mark.slow
@pytest.mark.parametrize(("coils", "spokes", "oversampling"), [(4, 13, 1), (1, 13, 2), (4, 3, 1), (2, 100, 1)])
def test_gradient_delays_are_found_and_only_where_there_are_any(coils, spokes, oversampling):
    for delays in (DELAYS, -2 * DELAYS, 0 * DELAYS):
        kspace, path, _ = radial_scan(4, spokes, delays, coils, oversampling)
        notes = load_measurements(saved(kspace=kspace, trajectory=path)).notes
        if delays.any():
            assert stated_delays(notes) == pytest.approx(delays.diagonal(), abs=0.03)
        else:
            assert not any("delays" in note for note in notes)


@pytest.mark.slow
@pytest.mark.parametrize(("coils", "spokes", "oversampling"), [(4, 3, 1), (1, 5, 2), (1, 13, 2), (4, 8, 1)])
def test_a_running_estimate_ends_at_the_delays_though_it_stops_searching(coils, spokes, oversampling):
    for delays in (DELAYS, -2 * DELAYS):
        kspace, path, _ = radial_scan(17, spokes, delays, coils, oversampling)
        scan = load_measurements(saved(kspace=kspace, trajectory=path), causal=True)
        assert len(list(scan)) == 17
        assert stated_delays(scan.findings()) == pytest.approx(delays.diagonal(), abs=0.03)


@pytest.mark.slow
def test_corrected_delays_give_the_picture_and_can_be_turned_off(capsys):
    kspace, path, image = radial_scan(delays=DELAYS)
    file = saved(kspace=kspace, trajectory=path)
    for flag in ("", "--causal"):
        assert error(abs(tracked(f"{file} {flag}")[-1]), image) < 0.01
        assert "Corrected gradient delays of 0.80 samples down and -0.40 across" in capsys.readouterr().out
    assert error(abs(tracked(f"{file} --no-delays")[-1]), image) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("coils", "oversampling", "delays"), [(4, 1, DELAYS), (4, 2, 0 * DELAYS), (1, 2, DELAYS)])
def test_the_phase_of_an_eddy_current_is_corrected_and_only_where_there_is_one(coils, oversampling, delays, capsys):
    kspace, path, image = radial_scan(4, 13, delays, coils, oversampling)
    assert not any("eddy" in note for note in load_measurements(saved(kspace=kspace, trajectory=path)).notes)
    clean = error(abs(tracked("k.npz")[-1]), image)
    direction = oversampling * (path[:, :, 1] - path[:, :, 0])
    file = saved(kspace=kspace * np.exp(1j * direction @ [0.3, -0.4])[:, None, :, None], trajectory=path)
    for flag in ("", "--causal"):
        assert error(abs(tracked(f"{file} {flag}")[-1]), image) < 1.5 * clean
        assert "an eddy current's phase of up to 0.50 rad" in capsys.readouterr().out
    assert error(abs(tracked(f"{file} --no-delays")[-1]), image) > 3 * clean


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bart"), reason="needs bart")
def test_the_delays_that_bart_puts_into_a_trajectory():
    for command in (
        "traj -r -G -x 64 -y 25 t",
        "traj -r -G -O -q 0.6:-0.3:0 -x 64 -y 25 true",
        "phantom -k -s 4 -t true k",
    ):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    assert sorted(stated_delays(load_measurements("k.cfl", trajectory="t.cfl").notes)) == pytest.approx(
        [-0.3, 0.6], abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("radial", [False, True])
def test_no_causal_estimate_depends_on_a_later_frame(radial):
    kspace, path, _ = radial_scan(delays=DELAYS)
    kspace, more = (kspace, {"trajectory": path}) if radial else (KSPACE, {})
    changed = np.concatenate([kspace[:2], 5 * kspace[2:, ::-1] + noise(kspace[2:].shape, 1) * (kspace[2:] != 0)])
    for flag, is_causal in (("--causal", True), ("", False)):
        flags = f"--frames 2 --filter view-sharing --virtual-coils 3 {flag}"
        one, other = (tracked(f"{saved(kspace=each, **more)} {flags}") for each in (kspace, changed))
        assert np.array_equal(one, other) == is_causal


@pytest.mark.slow
def test_running_maps_start_rough_and_end_as_good_as_the_whole_scans(capsys):
    still = np.repeat(FULL[:1], 8, 0) * ((np.arange(H) + np.arange(8)[:, None]) % 2 == 0)[:, None, :, None]
    whole, causal = (abs(tracked(f"{saved(kspace=still)} --filter tv-window {flag}")) for flag in ("", "--causal"))
    assert "1 frame came before the centre of k-space was filled" in capsys.readouterr().out
    assert error(causal[-1], abs(IMAGES[0])) < max(1e-3, 1.5 * error(whole[-1], abs(IMAGES[0])))


@pytest.mark.slow
def test_an_object_beyond_the_image_is_solved_on_the_encoded_field(capsys):
    kspace, path, image = radial_scan(spokes=21, oversampling=2, outside=2.0)
    file = saved(kspace=kspace, trajectory=path)
    wide, narrow = (abs(tracked(f"{file} --filter tv-window {flag}")[-1]) for flag in ("", "--field-of-view 1"))
    assert "is solved and cropped" in capsys.readouterr().out
    assert error(wide, image) < 0.01 < 0.03 < error(narrow, image)
    inside = radial_scan(oversampling=2)
    assert load_measurements(saved(kspace=inside[0], trajectory=inside[1])).shape == (SIDE, SIDE)


@pytest.mark.slow
@pytest.mark.parametrize("place", [(0, 2, 5), (0, H // 2 + 2, W // 2 + 5), (2, H // 2 - 8, 3)])
@pytest.mark.parametrize("flag", ["", "--causal"])
def test_a_spike_spoils_neither_the_maps_nor_its_frame(place, flag, capsys):
    spiked, (t, row, column) = KSPACE.copy(), place
    spiked[t, :, row, column] += 20 * abs(KSPACE).max()
    clean, out = (abs(tracked(f"{saved(kspace=each)} --filter tv-window {flag}")) for each in (KSPACE, spiked))
    assert f"Set aside 1 spike in k-space: frame {t}, row {row}, column {column}." in capsys.readouterr().out
    assert error(out, abs(IMAGES)) < 10**0.1 * error(clean, abs(IMAGES))


def test_a_tagged_or_flat_image_has_no_spikes():
    for image in (IMAGES[0] * (1 + np.cos(2 * np.pi * 8 * np.arange(W) / W)), np.ones((H, W))):
        scan = load_measurements(saved(kspace=(fft(image * MAPS) + noise((C, H, W), 1e-8))[None]))
        assert scan.first()[0].isfinite().all()
        assert not scan.findings()


@pytest.mark.parametrize("noise_scan", [False, True])
def test_one_noisy_coil_counts_for_less_and_the_units_stay(noise_scan, capsys):
    deviations = np.array([1, 1, 30, 1])[:, None] * 0.01
    kspace = (FULL + noise(FULL.shape, 1) * deviations[..., None]) * (KSPACE != 0)
    more = {"noise": noise((C, 500), 1, seed=1) * deviations} if noise_scan else {}
    x, plain = (abs(tracked(f"{saved(kspace=kspace, **more)} --filter {name}")) for name in ("auto", "zero-filling"))
    assert ("Coil 2 has" in capsys.readouterr().out) != noise_scan
    assert error(x, abs(IMAGES)) < min(0.005, error(plain, abs(IMAGES)) / 10)
    assert (x * abs(IMAGES)).sum() / (abs(IMAGES) ** 2).sum() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_the_noise_level_follows_a_scan_whose_gain_drops(capsys):
    images = np.concatenate([IMAGES, IMAGES[::-1]])
    kspace = (fft(images[:, None] * MAPS) + noise((2 * T, C, H, W), 1e-3)) * np.tile(KSPACE != 0, (2, 1, 1, 1))
    gains = np.where(np.arange(2 * T) < T, 1, 0.05)[:, None, None]
    steady, dropped = (tracked(saved(kspace=each, maps=MAPS)) for each in (kspace, gains[..., None] * kspace))
    assert "times the first frame's from frame 4" in capsys.readouterr().out
    assert error(dropped[-1] / 0.05, images[-1]) < 10**0.1 * error(steady[-1], images[-1])
    assert not load_measurements("k.npz", noise_var=1e-3).findings()


def along_depth(slices):
    """Partitions of k-space from slices on the first axis."""
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(slices, 0), axis=0, norm="ortho"), 0)


BRIGHTNESS = np.array([1.0, 3.0, 2.0])


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["axes", "third coordinate", "bart"])
def test_a_stack_of_stars_is_tracked_as_slices(layout):
    kspace, path, image = radial_scan(frames=2, spokes=21, delays=DELAYS)
    partitions = along_depth(BRIGHTNESS[:, None, None, None, None] * kspace)  # (D, T, C, R, M)
    readouts = partitions.transpose(1, 2, 3, 0, 4).reshape(2, 4, -1, SIDE)  # each angle's partitions in turn
    heights = np.broadcast_to(np.tile([-1.0, 0, 1], 21)[:, None, None], (2, 63, SIDE, 1))
    places = np.concatenate([path.repeat(3, 1), heights], -1)
    if layout == "axes":
        file = f"{saved(kspace=partitions.swapaxes(0, 1), trajectory=path)} --axes tdcrm"
    elif layout == "bart":
        file = f"{save_cfl('k', readouts, (10, 3, 2, 1))} --trajectory {save_cfl('t', places, (10, 2, 1, 0))}"
    else:
        file = saved(kspace=readouts, trajectory=places)
    assert error(abs(tracked(f"{file} --filter tv-window")[-1]), BRIGHTNESS[:, None, None] * image) < 0.01


def test_a_cartesian_volume_is_cut_along_the_axis_that_was_sampled_whole():
    volume = BRIGHTNESS[:, None, None] * IMAGES[0]
    kspace = along_depth(BRIGHTNESS[:, None, None, None] * KSPACE[0])  # (D, C, H, W)
    assert error(abs(tracked(f"{saved(kspace=kspace)} --axes dchw --filter tv-window")[0]), abs(volume)) < 0.01
    in_barts_order = save_cfl("k", kspace, (2, 3, 0, 1))
    assert correlation(tracked(f"{in_barts_order} --filter tv-window --slice 1")[0], volume[1]) > 0.99
    kspace[0, :, 10, 3:9] = kspace[1, :, 12:, 20] = kspace[2, :, :, ::3] = 0
    with pytest.raises(ValueError, match="3-D scan with no fully sampled axis"):
        load_measurements(save_cfl("k", kspace, (0, 3, 1, 2)))
