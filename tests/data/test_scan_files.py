import shutil
import subprocess
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from matlab_files import save_matlab_hdf5
from scan_simulation import (
    FULL,
    IMAGES,
    KSPACE,
    MAPS,
    MASKS,
    C,
    H,
    T,
    W,
    correlation,
    error,
    fft,
    noise,
    radial,
    save_cfl,
    tracked,
)

from torch_sparse_kf.data import load_measurements, write_clip
from torch_sparse_kf.data.arrays.stored import Cfl

SPOKES, PATH = radial(IMAGES, 13)
FAINT = noise(IMAGES.shape, 1e-6)  # the exact zeros of a symmetric phantom would count as not sampled
SINGLE = ((fft(IMAGES) + FAINT) * MASKS).astype(np.complex64)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def saved(name="k.npz", **arrays):
    save = np.savez if name.endswith(".npz") else None
    save(name, **arrays) if save else (save_matlab_hdf5 if "73" in name else scipy.io.savemat)(Path(name), arrays)
    return name


def assert_explains(acquisition, images, share=1.0):
    """`y = A x` for the true images, on the expected share of the samples."""
    assert acquisition.length == len(images)
    seen = []
    for (y, A), x in zip(acquisition, torch.from_numpy(images).to(torch.complex64), strict=True):
        assert (acquisition.unit * y - A(x.reshape(-1, H, W))).nan_to_num().norm() < 0.02 * A(
            x.reshape(-1, H, W)
        ).norm()
        seen.append(1.0 if A.observed(y) is None else A.observed(y).float().mean())
        assert A.properties.instrument == "mri"
    assert np.mean(seen) == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("name", ["k.npz", "k.mat", "k73.mat"])
@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"kspace": KSPACE, "maps": MAPS}, {}),
        ({"KSpace": np.asfortranarray(KSPACE).astype(">c16"), "MAPS": MAPS, "Mask": MASKS.astype(float)}, {}),
        ({"kspace": FULL, "maps": MAPS, "mask": MASKS[:, None, :, :1].astype(np.uint8)}, {}),
        ({"kspace": np.where(MASKS[:, None], FULL, np.nan), "maps": MAPS}, {}),
        ({"kspace": KSPACE + noise(KSPACE.shape, 1e-16), "maps": MAPS}, {}),
        ({"kspace": KSPACE.transpose(2, 3, 1, 0), "maps": MAPS.transpose(1, 2, 0)}, {"axes": "hwct"}),
        ({"kspace": SINGLE}, {}),
        ({"kspace": SINGLE.transpose(1, 2, 0)}, {}),
        ({"kspace": np.fft.ifftshift(SINGLE, (1, 2))}, {"centred": "image"}),
        ({"kspace": np.fft.fftshift(np.fft.fft2(IMAGES, norm="ortho") + FAINT, (1, 2)) * MASKS}, {"centred": "kspace"}),
        (
            {"kspace": np.fft.fft2(IMAGES, norm="ortho") + FAINT, "mask": np.fft.ifftshift(MASKS, (1, 2))},
            {"centred": "none"},
        ),
    ],
)
def test_every_way_to_save_one_scan(name, arrays, options):
    if name != "k.npz":
        arrays = {key: value.astype(value.dtype.newbyteorder("=")) for key, value in arrays.items()}
    assert_explains(load_measurements(saved(name, **arrays), **options), IMAGES, MASKS.mean())


@pytest.mark.parametrize(
    ("kspace", "length", "frame"),
    [
        (FULL[0], 1, (C, H, W)),
        (FULL[0].transpose(1, 2, 0), 1, (C, H, W)),
        (FULL[:, 0], T, (H, W)),
        (FULL[0, 0], 1, (H, W)),
    ],
)
def test_frames_are_told_from_coils(kspace, length, frame):
    acquisition = load_measurements(saved(kspace=kspace))
    assert (acquisition.length, acquisition.first()[0].shape) == (length, (1, *frame))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kspace", "path", "options"),
    [
        (SPOKES, PATH, {}),
        (SPOKES.reshape(T, C, -1), PATH.reshape(T, -1, 2), {}),
        (np.concatenate(SPOKES, 1), np.concatenate(PATH), {"spokes": 13}),
        (SPOKES.transpose(3, 2, 1, 0), PATH.transpose(2, 1, 0, 3), {"axes": "mrct"}),
    ],
)
def test_spokes_in_arrays(kspace, path, options):
    assert_explains(load_measurements(saved(kspace=kspace, trajectory=path, maps=MAPS), **options), IMAGES)


def test_one_frame_of_spokes_and_a_trajectory_for_all_frames():
    assert_explains(load_measurements(saved(kspace=SPOKES[0], trajectory=PATH[0], maps=MAPS)), IMAGES[:1])
    twice = saved(kspace=SPOKES[[0, 0]].reshape(2, C, -1), trajectory=PATH[0].reshape(-1, 2), maps=MAPS)
    assert_explains(load_measurements(twice), IMAGES[[0, 0]])


@pytest.mark.parametrize("space", [(0, 1), (1, 2), (0, 2)])
def test_barts_dimensions(space):
    save_cfl("maps", MAPS, (3, *space))
    assert_explains(load_measurements(save_cfl("k", KSPACE, (10, 3, *space)), maps="maps"), IMAGES, MASKS.mean())


def test_a_stream_of_spokes_is_cut_into_frames():
    path = np.pad(np.concatenate([*PATH, PATH[0, :5]]), [(0, 0), (0, 0), (0, 1)])
    files = {"trajectory": save_cfl("t", path, (2, 1, 0)), "maps": save_cfl("maps", MAPS, (3, 0, 1))}
    stream = save_cfl("k", np.concatenate([*SPOKES, SPOKES[0, :, :5]], 1), (3, 2, 1))
    acquisition = load_measurements(stream, spokes=13, **files)
    assert_explains(acquisition, IMAGES)
    assert "Left out the last 5 spokes" in acquisition.notes[0]
    with pytest.raises(ValueError, match="give its --trajectory"):
        load_measurements(stream)
    with pytest.raises(ValueError, match=r"\(3x48x50\) does not fit k.cfl \(1x48x57x4\)"):
        load_measurements(stream, trajectory=save_cfl("t", path[:50], (2, 1, 0)))


@pytest.mark.slow
def test_slices_are_a_batch_with_their_own_sampling():
    slices = save_cfl("k", np.stack([KSPACE, 2 * KSPACE[::-1], FULL]), (13, 10, 3, 0, 1))
    x = tracked(f"{slices} --filter tv-window")
    assert error(abs(x), abs(np.stack([IMAGES, 2 * IMAGES[::-1], IMAGES], 1))) < 0.01
    assert error(abs(tracked(f"{slices} --filter tv-window --slice 1")), abs(x[:, 1])) < 1e-3


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_scale():
    plain = tracked(saved(kspace=KSPACE[:2]))
    assert error(abs(plain), abs(IMAGES[:2])) < 0.01
    for scale in (1e-25, 1e-3, 1e25):
        assert error(tracked(saved(kspace=KSPACE[:2] * np.float32(scale))).astype(complex) / scale, plain) < 1e-5


def test_maps_from_the_first_frames_make_a_run_causal():
    changed = np.concatenate([KSPACE[:2], KSPACE[2:, ::-1]])
    for flag, is_causal in (("--calibration-frames 2", True), ("", False)):
        one, other = (tracked(f"{saved(kspace=k)} --frames 2 --filter zero-filling {flag}") for k in (KSPACE, changed))
        assert np.array_equal(one, other) == is_causal


def test_mixed_coils_keep_their_maps_true_and_unseen_pixels_are_zero():
    coupling = noise((C, C), 1, seed=1)
    samples, kspace = coupling @ noise((C, 200), 1e-5), np.einsum("dc,tchw->tdhw", coupling, KSPACE)
    maps = np.einsum("dc,chw->dhw", coupling, MAPS)
    acquisition = load_measurements(saved(kspace=kspace, maps=maps, noise=samples), virtual_coils=3)
    assert acquisition.first()[0].shape == (1, 3, H, W)
    assert acquisition.noise_var == pytest.approx(np.mean(abs(samples) ** 2))
    assert_explains(acquisition, IMAGES, MASKS.mean())
    x = tracked(f"{saved(kspace=KSPACE[:1], maps=MAPS * (IMAGES[0] != 0))} --filter tv-window")
    assert error(x, IMAGES[:1]) < 0.01
    assert not x[IMAGES[:1] == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npz", "cfl"])
def test_memory_is_flat_in_the_number_of_frames(suffix):
    peaks = []
    for repeats in (2, 2, 20):
        kspace = np.tile(KSPACE, (repeats, 1, 1, 1))
        name = saved(kspace=kspace) if suffix == "npz" else save_cfl("k", kspace, (10, 3, 0, 1))
        tracemalloc.start()
        assert sum(1 for _ in load_measurements(name)) == T * repeats
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"kspace": np.fft.fft2(IMAGES)}, {}, "not centred.* --centred none"),
        ({"kspace": np.fft.ifftshift(KSPACE, -1)}, {}, "not centred along its columns"),
        ({"kspace": KSPACE, "maps": MAPS[:3]}, {}, r"maps \(3, 25, 32\) do not fit .* \(4, 25, 32\)"),
        ({"kspace": KSPACE, "mask": MASKS[0].T}, {}, r"\(32, 25\) does not fit .* \(4, 4, 25, 32\)"),
        ({"kspace": KSPACE, "mask": ~MASKS}, {}, "inverted"),
        ({"kspace": KSPACE, "mask": MASKS / 2}, {}, "only 0 and 1"),
        ({"kspace": KSPACE[None]}, {}, "3-D scans"),
        ({"kspace": KSPACE.transpose(2, 3, 1, 0)}, {}, "--axes hwct or hwtc"),
        ({"kspace": FULL[0, 0] * np.exp(0.3j * np.arange(4))[:, None, None]}, {}, "frames or coils"),
        ({"kspace": np.stack([SINGLE.real, SINGLE.imag], -1)}, {}, "must be complex.* 1j"),
        ({"kspace": 0 * KSPACE}, {}, "holds no samples"),
        ({"kspace": KSPACE + np.inf}, {}, "infinity"),
        ({"kspace": KSPACE}, {"spokes": 3}, "no `trajectory`"),
        ({"kspace": KSPACE}, {"order": "row"}, "drop --order"),
        ({"kspace": SPOKES, "trajectory": PATH / W}, {"shape": (H, W)}, "cycles per field of view"),
        ({"kspace": SPOKES, "trajectory": PATH[:, :9]}, {}, r"\(4, 9, 48, 2\) does not fit .* \(4, 4, 13, 48\)"),
        ({"kspace": SPOKES, "trajectory": PATH[..., [0, 1, 1]]}, {}, "3-D scans"),
    ],
)
def test_arrays_that_cannot_be_a_scan(arrays, options, message):
    with pytest.raises(ValueError, match=message):
        load_measurements(saved(**arrays), **options)


def test_an_image_in_the_corners_is_noticed():
    with pytest.warns(UserWarning, match="--centred kspace"):
        load_measurements(saved(kspace=np.fft.fftshift(np.fft.fft2(IMAGES), (1, 2))))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ("25 32 2 4 1 1 1 1 1 1 1 1 1 2", "3-D scan"),
        ("25 32 1 4 1 4", "4 echoes on dimension 5"),
        ("100000 100000 1 64", "5,120,000,000,000 bytes, but k.cfl holds 102,400"),
        ("25 32", "holds 102,400"),
        ("12800", "an image on two"),
        ("25 -32", "positive whole"),
        ("25 0", "positive whole"),
        ("2\u0665 32", "positive whole"),
        ("9" * 5000, "positive whole"),
        ("1 " * 16 + "2", "more than BART's 16"),
        ("1\n# Dimensions\n1", "one line"),
    ],
)
def test_headers_that_are_refused(sizes, message):
    save_cfl("k", KSPACE, (10, 3, 0, 1))
    Path("k.hdr").write_text(f"# Dimensions\n{sizes}\n", "utf8")
    with pytest.raises(ValueError, match=message):
        load_measurements("k.cfl")


def test_a_header_from_another_editor():
    Path("k.hdr").write_bytes("\ufeff# Command\r\nx\r\n#Dimensions\r\n\r\n 3\t4 \r\n".encode())
    Path("k.cfl").write_bytes(bytes(8 * 3 * 4))
    assert Cfl("k").dims == (3, 4, *[1] * 14)


@needs("bart")
def test_bart_reads_what_is_written():
    write_clip("x.cfl", torch.from_numpy(IMAGES))
    subprocess.run("bart slice 10 2 x frame && bart fft -u 3 frame k", shell=True, check=True)
    assert correlation(Cfl("k").read().squeeze(), fft(IMAGES[2])) > 0.9999


@pytest.mark.slow
@needs("bart")
def test_barts_radial_phantom():
    made = "traj -r -x 64 -y 25 wide", "scale 0.5 wide t", "phantom -k -s 4 -t t k", "phantom -k -s 4 -x 32 grid"
    for command in (*made, "fft -i 3 grid coils", "rss 8 coils reference"):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    assert correlation(tracked("k.cfl --trajectory t.cfl")[0], Cfl("reference").read().squeeze()) > 0.98


@pytest.mark.slow
@needs("ismrmrd_generate_cartesian_shepp_logan")
def test_ismrmrds_phantom():
    command = "ismrmrd_generate_cartesian_shepp_logan -m 48 -c 4 -a 2 -r 2 -w 8 -C -o scan.h5"
    subprocess.run(command.split(), check=True, capture_output=True)
    with h5py.File("scan.h5") as file:
        phantom = file["dataset/phantom"][0]["real"]
    assert correlation(tracked("scan.h5"), np.array([phantom] * 4)) > 0.98


def write_ismrmrd(readouts, encoded=(2 * W, H), trajectory="cartesian", centre=H // 2, depth=1):
    """Each readout is its samples, flags, counters and further header fields."""
    ismrmrd = pytest.importorskip("ismrmrd")
    space = "<{0}><matrixSize><x>{1}</x><y>{2}</y><z>{3}</z></matrixSize>"
    space += "<fieldOfView_mm><x>{1}</x><y>{2}</y><z>5</z></fieldOfView_mm></{0}>"
    dataset = ismrmrd.Dataset("scan.h5")
    dataset.write_xml_header(
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions><H1resonanceFrequency_Hz>1'
        f"</H1resonanceFrequency_Hz></experimentalConditions><encoding>{space.format('encodedSpace', *encoded, depth)}"
        f"{space.format('reconSpace', W, H, 1)}<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>"
        f"{H - 1}</maximum><center>{centre}</center></kspace_encoding_step_1></encodingLimits><trajectory>{trajectory}"
        "</trajectory></encoding></ismrmrdHeader>"
    )
    for samples, flag, counters, fields in readouts:
        readout = ismrmrd.Acquisition.from_array(samples.astype(np.complex64), **fields)
        if flag:
            readout.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
        for name, value in counters.items():
            setattr(readout.idx, name, value)
        dataset.append_acquisition(readout)
    dataset.close()
    return "scan.h5"


OVERSAMPLED = fft(np.pad(IMAGES[:2, None] * MAPS, [(0, 0)] * 3 + [(W // 2, W // 2)]))


def test_ismrmrd_with_partial_fourier_a_short_echo_and_readouts_to_leave_out():
    fields, junk = {"center_sample": W - 8, "sample_time_us": 2.0}, np.full((C, 2 * W - 8), 1e3)
    readouts = [(noise((C, 400), 1e-6), "NOISE_MEASUREMENT", {}, {"sample_time_us": 4.0})]
    readouts += [(junk, flag, {"kspace_encode_step_1": 7}, fields) for flag in ("NAVIGATION_DATA", "DUMMYSCAN_DATA")]
    for t in (1, 0):
        for line in range(5, H):
            readouts.append((OVERSAMPLED[t, :, line, 8:], None, {"kspace_encode_step_1": line - 5, "phase": t}, fields))
    np.save("maps.npy", MAPS)
    acquisition = load_measurements(write_ismrmrd(readouts, centre=H // 2 - 5), maps="maps.npy")
    assert_explains(acquisition, IMAGES[:2], (H - 5) / H * (W - 4) / W)
    assert acquisition.noise_var == pytest.approx(2e-6, rel=0.1)


def test_ismrmrd_calibration_lines_give_the_maps_and_not_the_image():
    def line(index, flag=None, gain=1):
        return gain * OVERSAMPLED[0, :, index], flag, {"kspace_encode_step_1": index}, {}

    lines = [line(index) for index in range(0, H, 2)]
    scan = write_ismrmrd(lines + [line(index, "PARALLEL_CALIBRATION") for index in range(7, 19, 2)])
    y, A = load_measurements(scan).first()
    assert A.observed(y).sum() == len(lines) * C * W
    assert error(abs(tracked(f"{scan} --filter tv-window")), abs(IMAGES[:1])) < 0.01


@pytest.mark.slow
def test_ismrmrd_spokes():
    readouts = [
        (SPOKES[t, :, spoke], None, {"repetition": t}, {"trajectory": (PATH[t, spoke] / (H, W))[:, ::-1].astype("f4")})
        for t in range(2)
        for spoke in range(13)
    ]
    np.save("maps.npy", MAPS)
    assert_explains(load_measurements(write_ismrmrd(readouts, trajectory="radial"), maps="maps.npy"), IMAGES[:2])


@pytest.mark.parametrize(
    ("header", "counters", "message"),
    [
        ({"depth": 8}, {}, "3-D scan"),
        ({"trajectory": "epi"}, {}, "EPI"),
        ({"trajectory": "spiral"}, {}, "hold no trajectory"),
        ({"encoded": (60000, 60000)}, {}, "promises a matrix"),
        ({}, {"contrast": 1}, "--series 0 to 1"),
    ],
)
def test_ismrmrd_that_is_refused(header, counters, message):
    readouts = [(OVERSAMPLED[0, :, 0], None, counters, {}), (OVERSAMPLED[0, :, 1], None, {}, {})]
    with pytest.raises(ValueError, match=message):
        load_measurements(write_ismrmrd(readouts, **header))


def test_fastmri_slices_and_oversampling():
    with h5py.File("file.h5", "w") as file:
        file["kspace"], file["mask"] = OVERSAMPLED.swapaxes(2, 3).astype(np.complex64), MASKS[0, :, 0]
        file["ismrmrd_header"] = f'<h xmlns="x"><reconSpace><matrixSize><x>{W}</x></matrixSize></reconSpace></h>'
    assert error(abs(tracked("file.h5 --filter tv-window")), abs(IMAGES[None, :2].swapaxes(2, 3))) < 0.01
    with h5py.File("file.h5", "w") as file:
        file.create_dataset("kspace", (1000, 32, 4096, 4096), np.complex64)
    with pytest.raises(ValueError, match="more than the file holds"):
        load_measurements("file.h5")


@pytest.mark.slow
@pytest.mark.parametrize("trajectory", ["cartesian", "radial"])
def test_ismrmrd_partitions_become_slices(trajectory):
    brightness = np.array([1.0, 3.0, 2.0])
    weights = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(brightness), norm="ortho"))
    if trajectory == "radial":
        places = (PATH[0] / (H, W))[..., ::-1].astype("f4")
        lines = [(SPOKES[0, :, spoke], {}, {"trajectory": places[spoke]}) for spoke in range(13)]
    else:
        lines = [(OVERSAMPLED[0, :, line], {"kspace_encode_step_1": line}, {}) for line in range(H)]
    readouts = [
        (weight * samples, None, counters | {"kspace_encode_step_2": partition}, fields)
        for samples, counters, fields in lines
        for partition, weight in enumerate(weights)
    ]
    np.save("maps.npy", np.stack([MAPS] * 3))
    scan = write_ismrmrd(readouts, trajectory=trajectory, depth=3)
    volume = brightness[:, None, None] * IMAGES[0]
    assert_explains(load_measurements(scan, maps="maps.npy"), volume[None])
    assert_explains(load_measurements(scan, maps="maps.npy", slice_index=1), volume[None, 1])
