import csv
import gc
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from full_disk import room_for

from torch_sparse_kf import ZeroFilling
from torch_sparse_kf.data import Acquisition, generated_scene, write_clip
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.evaluation import compare, write_report

FRAMES = torch.rand(12, 32, 32, generator=torch.Generator().manual_seed(0))


@pytest.fixture(params=[1e-6, 1.0, 1e6])
def dicom(request, tmp_path):
    pytest.importorskip("pydicom")
    geometry = Geometry.of((1, 2, 3), (5, 6, 7), (0, 1, 0, 1, 0, 0)) if request.param == 1 else None
    write_clip(tmp_path / "x.dcm", request.param * FRAMES[:1], geometry=geometry, fps=10)
    return next((tmp_path / "x.dcm").iterdir())


def test_dicom_has_the_required_tags_and_a_window_that_shows_the_picture(dicom):
    import pydicom

    image = pydicom.dcmread(dicom)
    assert {"PatientOrientation", "Laterality"} <= set(image.dir())
    values = pydicom.pixels.apply_rescale(image.pixel_array, image)
    shown = (values - image.WindowCenter) / image.WindowWidth + 0.5
    assert image.VOILUTFunction == "LINEAR_EXACT"
    np.testing.assert_allclose(shown, (FRAMES[0] - FRAMES[0].min()) / np.ptp(FRAMES[0].numpy()), atol=1e-4)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
def test_dciodvfy_finds_no_error(dicom):
    report = subprocess.run(["dciodvfy", dicom], capture_output=True, text=True, check=False).stderr
    assert "SCImage" in report
    assert "Error" not in report


@pytest.mark.parametrize("room", [500, 20_000, 48_000])
@pytest.mark.parametrize("suffix", [".h5", ".mrd", ".npy", ".npz", ".mat", ".tif", ".nii", ".cfl", ".csv"])
def test_a_full_disk_gives_one_error_and_leaves_the_old_output(suffix, room, tmp_path, monkeypatch):
    pytest.importorskip("ismrmrd")
    monkeypatch.setattr(sys, "unraisablehook", (tracebacks := []).append)
    write_clip(path := tmp_path / f"x{suffix}", FRAMES[:1])
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with room_for(room), pytest.raises(OSError, match=rf"^cannot write .*x\{suffix}: File too large$"):
        write_clip(path, FRAMES)
    gc.collect(0)
    assert not tracebacks
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_labels_stay_text_in_a_spreadsheet_and_in_latex(tmp_path):
    labels = ["=1+1", "@SUM(A1)", " -2", "+3", "a\r=1", "*<b>|"]
    write_report(compare(dict.fromkeys(labels, ZeroFilling()), generated_scene(2, (8, 8))), tmp_path)
    with (tmp_path / "table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["filter"] for row in rows] == ["'=1+1", "'@SUM(A1)", "' -2", "'+3", r"a\r=1", "*<b>|"]
    assert all(float(row["nmse"]) > 0 for row in rows)
    assert r"{*}\textless{}b\textgreater{}\textbar{} &" in (tmp_path / "table.tex").read_text()


def test_what_is_masked_is_missing():
    y = np.ma.masked_equal([[[1, -9999], [3, 4]]], -9999)
    np.testing.assert_array_equal(Acquisition.of(y, torch.eye(2)).first()[0], [[1, np.nan]])
    assert y.data[0, 0, 1] == -9999
