"""ISMRMRD files as scanners and converters write them. Each is built with the format's own library."""

import re
from pathlib import Path

import h5py
import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
import torch
from mrd_streams import GEOMETRY, answers, as_bytes, header, readout
from scan_simulation import IMAGES, MAPS, C, H, W, correlation, error, fft, noise, radial, tracked

from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Clip, load_measurements, write_clip

X = IMAGES[0] + noise((H, W), 1e-6)
KSPACE = fft(np.pad(X, [(0, 0), (W // 2, W // 2)]))[None]  # one coil, with readouts that are oversampled twofold
PLAIN = "--filter zero-filling"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def xml(encoded=(2 * W, H, 1), fields=None, trajectory="cartesian", extra="", within="", centre=0):
    """`fields` are the encoded field of view, for an image of pixels that are 10 mm wide."""
    space = "<{}><matrixSize><x>{}</x><y>{}</y><z>{}</z></matrixSize>"
    space += "<fieldOfView_mm><x>{}</x><y>{}</y><z>{}</z></fieldOfView_mm></{}>"
    spaces = space.format("encodedSpace", *encoded, *(fields or (20 * W, 10 * H, 5)), "encodedSpace")
    spaces += space.format("reconSpace", W, H, 1, 10 * W, 10 * H, 5, "reconSpace")
    limits = (
        f"<encodingLimits><kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1></encodingLimits>"
    )
    encoding = f"<encoding>{spaces}{limits}<trajectory>{trajectory}</trajectory>{within}</encoding>"
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{encoding}{extra}</ismrmrdHeader>'  # with no frequency


def saved(readouts, text=None, path="scan.h5", group="dataset"):
    dataset = ismrmrd.Dataset(path, group)
    dataset.write_xml_header(text or xml())
    for each in readouts:
        dataset.append_acquisition(each)
    dataset.close()
    return path


def lines(kspace=KSPACE, *flags, rows=None, first=0, fields=(), **counters):
    found = [
        readout(kspace[:, row], *flags, kspace_encode_step_1=row - first, **counters)
        for row in rows or range(kspace.shape[1])
    ]
    for each in found:
        for name, value in dict(fields).items():
            setattr(each, name, value)
    return found


def spokes(scale=None):
    kspace, path = radial(X[None], 9)
    places = [None if scale is None else (each * scale)[:, ::-1].astype("f4") for each in path[0]]
    return [readout(kspace[0, :, r], trajectory=places[r], kspace_encode_step_1=r) for r in range(9)], path[0]


def explains(acquisition, image=X):
    y, A = acquisition.first()
    expected = A(torch.tensor(image[None]).to(torch.complex64))
    return (y - expected).nan_to_num().norm() / expected.norm()


@pytest.mark.parametrize(
    "scale",
    [1, 2, 1 / np.array([H, W]), 2 * np.pi / np.array([H, W]), 100 / np.array([H, W])],
    ids=["recon", "encoded", "within 0.5", "radians", "1/m"],
)
def test_a_trajectory_in_any_unit_keeps_all_its_samples(scale):
    np.save("maps.npy", MAPS)
    path = saved(spokes(scale)[0], xml((2 * W, 2 * H, 1), (20 * W, 20 * H, 5), "radial"))
    acquisition = load_measurements(path, maps="maps.npy")
    assert acquisition.first()[0].shape == (1, C, 9 * 48)
    assert explains(acquisition) < 1e-3


def test_samples_beyond_a_given_shape_are_left_out_with_a_note():
    notes = load_measurements(saved(spokes(1)[0], xml(trajectory="radial")), shape=(16, 16), field_of_view=1).notes
    assert any(re.match(r"\d+ of a frame's 432 samples are finer", note) for note in notes)


@pytest.mark.parametrize("order", ["file", "golden-angle", "tiny-golden-angle-7", "uniform-180", "uniform-360"])
def test_spokes_with_no_stored_trajectory(order):
    turn = {
        "file": 1.0,
        "golden-angle": 111.2461,
        "tiny-golden-angle-7": 23.6281,
        "uniform-180": 20,
        "uniform-360": 40,
    }[order]
    angles, radii = np.radians(turn * np.arange(9))[:, None], (np.arange(48) - 24) / 48
    path = np.stack([H * radii * np.sin(angles), W * radii * np.cos(angles)], -1)
    down, across = (
        np.exp(-2j * np.pi * path[..., i, None] * (np.arange(n) - n // 2) / n) for i, n in enumerate((H, W))
    )
    kspace = np.einsum("rmh,rmw,hw->rm", down, across, X)[None] / (H * W) ** 0.5
    np.save("path.npy", path)
    with pytest.raises(ValueError, match="give --trajectory"):
        load_measurements(scan := saved(lines(kspace), xml((W, H, 1), (10 * W, 10 * H, 5), "radial")))
    given = "path.npy" if order == "file" else order
    assert explains(load_measurements(scan, trajectory=given, delays=False, field_of_view=1)) < 1e-3


@pytest.mark.parametrize("mode", ["separate", None])
def test_a_separate_reference_that_counts_its_lines_from_zero(mode):
    coils = fft(np.pad(X * MAPS, [(0, 0), (0, 0), (W // 2, W // 2)]))
    reference = lines(0.3 * coils, "IS_PARALLEL_CALIBRATION", rows=range(6, 18), first=6)
    within = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>" * bool(mode)
    path = saved(reference + lines(coils, rows=range(0, H, 2)), xml(within=within))
    assert correlation(tracked(f"{path} --filter tv-window")[0], X) > 0.98


@pytest.mark.parametrize(("kept", "discarded"), [(slice(None, -12), 0), (slice(9, None), 0), (slice(5, None), 2)])
def test_reversed_short_echoes(kept, discarded):
    stored = KSPACE[..., kept][..., ::-1].copy()
    stored[..., :discarded] = 1e3
    fields = {"center_sample": stored.shape[2] - 1 - (W - (kept.start or 0)), "discard_pre": discarded}
    assert explains(load_measurements(saved(lines(stored, "IS_REVERSE", fields=fields)))) < 0.02


def test_a_reduced_phase_resolution_keeps_circles_round():
    acquisition = load_measurements(saved(lines(KSPACE[:, 3:22]), xml((2 * W, 19, 1))))
    assert acquisition.shape == (H, W)
    assert explains(acquisition) < 1e-4


@pytest.mark.parametrize("sizes", [{"encoded": (W, H, 1)}, {"fields": (10 * W, 10 * H, 5)}, {"fields": (0, 0, 0)}])
def test_oversampling_that_shows_only_in_the_fields_of_view_or_only_in_the_matrices(sizes):
    assert error(tracked(f"{saved(lines(), xml(**sizes))} {PLAIN}")[0], X) < 1e-8


def noise_scan(variance, coils=1):
    return [readout(noise((coils, 4000), variance, seed), "IS_NOISE_MEASUREMENT") for seed in (1, 2)]


def test_the_noise_level_counts_averages_and_the_receivers_bandwidth():
    system = "<{0}><{1}>0.8</{1}></{0}>".format("acquisitionSystemInformation", "relativeReceiverNoiseBandwidth")
    averages = [each for average in range(4) for each in lines(average=average)]
    assert load_measurements(saved(noise_scan(0.8) + averages, xml(extra=system))).noise_var == pytest.approx(
        1 / 4, rel=0.05
    )


def test_the_skyra_files_noise_level(footage):
    acquisition = load_measurements(footage / "mri/skyra_phantom.h5")
    assert acquisition.noise_var * acquisition.unit**2 == pytest.approx(5.04e-11, rel=0.05, abs=0)


def test_noise_in_another_group_or_file():
    saved(noise_scan(0.5), group="dataset_1")
    assert load_measurements(saved(lines(), group="dataset_2")).noise_var == pytest.approx(0.5, rel=0.05)
    assert load_measurements("scan.h5", noise_scan=saved(noise_scan(2), path="noise.h5")).noise_var == pytest.approx(
        2, rel=0.05
    )
    with pytest.raises(ValueError, match="as many coils"):
        load_measurements("scan.h5", noise_scan=saved(noise_scan(2, coils=3), path="other.h5"))
    with pytest.raises(ValueError, match="dataset_2, dataset_3; choose one with --group"):
        load_measurements(saved(lines(2 * KSPACE), group="dataset_3"))
    assert error(tracked(f"scan.h5 --group dataset_3 {PLAIN}")[0], 2 * X) < 1e-8


def test_a_stream_file():
    Path("scan.mrd").write_bytes(as_bytes([header(), *lines()]))
    assert error(tracked(f"scan.mrd {PLAIN}")[0], X) < 1e-8


def test_siemens_epi_is_refused():
    within = "<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>"
    with pytest.raises(ValueError, match="EPI scan"):
        load_measurements(saved(lines(), xml(within=within)))


def test_the_pilot_tones_samples_are_left_out():
    spoiled, tone = KSPACE.copy(), "<userParameterLong><name>PilotTone</name><value>1</value></userParameterLong>"
    spoiled[..., [0, 1, 2, -1]] = 100
    assert (
        error(tracked(f"{saved(lines(spoiled), xml(extra=f'<userParameters>{tone}</userParameters>'))} {PLAIN}")[0], X)
        < 0.02
    )


READ, PHASE, NORMAL = (np.array(GEOMETRY[f"{name}_dir"]) for name in ("read", "phase", "slice"))
MARK, HEIGHTS = (5, 21), (0, 20, 10)
PATIENT = "<subjectInformation><patientName>Test^Phantom</patientName></subjectInformation>"


@pytest.fixture
def marked():
    """Two frames of three oblique, interleaved slices. Returns where the brightest voxel lies."""
    image, readouts = noise((H, W), 1e-6), []
    image[MARK] = 1
    kspace = fft(np.pad(image, [(0, 0), (W // 2, W // 2)]))[None]
    for t, (place, height) in ((t, each) for t in range(2) for each in enumerate(HEIGHTS)):
        fields = {"position": tuple(GEOMETRY["position"] + height * NORMAL), "acquisition_time_stamp": 1000 + 60 * t}
        readouts += lines((1 + height / 10) * kspace, fields=fields, slice=place, repetition=t)
    saved(readouts, xml(extra=PATIENT))
    return GEOMETRY["position"] + 20 * NORMAL + 10 * (MARK[0] - H // 2) * PHASE + 10 * (MARK[1] - W // 2) * READ


def brightest_in_nifti(path):
    """In DICOM's coordinates."""
    image = nibabel.load(path)
    volume = np.abs(np.asarray(image.dataobj))[..., 0]
    return nibabel.affines.apply_affine(image.affine, np.unravel_index(volume.argmax(), volume.shape)) * (-1, -1, 1)


def test_a_marked_voxel_keeps_its_place_in_nifti(marked):
    assert main(f"track scan.h5 {PLAIN} -o x.nii".split()) == 0
    assert brightest_in_nifti("x.nii") == pytest.approx(marked, abs=1e-3)
    image = nibabel.load("x.nii")
    assert np.abs(image.dataobj)[(*MARK, slice(None), 0)] == pytest.approx([1, 2, 3], rel=1e-3)
    assert image.header.get_zooms() == pytest.approx((10, 10, 10, 0.15))
    assert image.get_qform() == pytest.approx(image.get_sform(), abs=1e-3)


@pytest.mark.parametrize("asked", [False, True])
def test_and_in_dicom_which_names_the_patient_only_if_asked(marked, asked):
    for _ in range(2):  # a series replaces an earlier one
        assert main(f"track scan.h5 {PLAIN} -o x.dcm {'--patient' * asked}".split()) == 0
    files = [pydicom.dcmread(path) for path in sorted(Path("x.dcm").iterdir())]
    image = max(files, key=lambda each: each.pixel_array.max())
    row, column = np.unravel_index(image.pixel_array.argmax(), (H, W))
    along, down = np.reshape(image.ImageOrientationPatient, (2, 3))
    assert image.ImagePositionPatient + image.PixelSpacing[0] * row * down + image.PixelSpacing[
        1
    ] * column * along == pytest.approx(marked, abs=1e-3)
    assert pydicom.pixels.apply_rescale(image.pixel_array, image).max() == pytest.approx(3, rel=1e-3)
    assert (len(files), len({each.SeriesInstanceUID for each in files}), files[-1].TriggerTime) == (6, 1, 150)
    assert image.PatientName == "Test^Phantom" * asked


def test_and_in_mrd_images(marked):
    for name in ("x.mrd", "x.h5"):
        assert main(f"track scan.h5 {PLAIN} -o {name}".split()) == 0
    with open("x.mrd", "rb") as stream:
        images = answers(stream)[0][2], ismrmrd.Dataset("x.h5").read_image("image_0", 2)
    for image in images:
        offset = (
            (np.unravel_index(np.abs(image.data).argmax(), (H, W)) - np.array([H // 2, W // 2]))
            * image.field_of_view[1::-1]
            / (H, W)
        )
        assert np.array(image.position) + offset @ np.array([image.phase_dir, image.read_dir]) == pytest.approx(
            marked, abs=1e-3
        )


@pytest.mark.parametrize("kind", ["nii", "dcm"])
def test_and_through_measure(marked, kind):
    assert main(f"track scan.h5 {PLAIN} -o x.{kind}".split()) == 0
    last = max(range(3), key=lambda series: Clip(f"x.{kind}", series=series).read().abs().max())
    assert main(f"measure x.{kind} --series {last} --operator pixel-mask --rate 1 --noise-var 0 -o m.npz".split()) == 0
    assert main(f"track m.npz {PLAIN} -o again.nii".split()) == 0
    assert brightest_in_nifti("again.nii") == pytest.approx(marked, abs=1e-3)
    assert nibabel.load("again.nii").header.get_zooms()[3] == pytest.approx(0.15)
    whole, shrunk = (Clip(f"x.{kind}", series=last, shrink=block).geometry.affine() for block in (1, 2))
    assert shrunk @ [1, 0, 0, 1] == pytest.approx(whole @ [2.5, 0.5, 0, 1])


def test_a_volumes_voxel_keeps_its_place():
    volume = noise((4, H, 2 * W), 1e-6)
    volume[3, MARK[0], MARK[1] + W // 2] = 1
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(volume), norm="ortho"))
    saved(
        [each for d in range(4) for each in lines(kspace[d][None], kspace_encode_step_2=d)],
        xml((2 * W, H, 4), (20 * W, 10 * H, 12)),
    )
    assert main(f"track scan.h5 {PLAIN} -o x.nii".split()) == 0
    expected = GEOMETRY["position"] + 3 * NORMAL + 10 * (MARK[0] - H // 2) * PHASE + 10 * (MARK[1] - W // 2) * READ
    assert brightest_in_nifti("x.nii") == pytest.approx(expected, abs=1e-3)


def test_nothing_is_invented_for_arrays():
    write_clip("x.nii", torch.rand(2, 4, 4))
    stored = nibabel.load("x.nii").header
    assert (stored.get_xyzt_units(), stored["sform_code"], stored["qform_code"], stored["pixdim"][4]) == (
        ("unknown", "unknown"),
        0,
        0,
        0,
    )
    assert Clip("x.nii").geometry is None


def test_fastmri_gives_its_voxel_size():
    with h5py.File("file.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = (
            KSPACE.swapaxes(1, 2).astype(np.complex64),
            xml(fields=(16 * W, 10 * H, 5)),
        )
    assert load_measurements("file.h5").geometry.size == (8, 10, 5)
