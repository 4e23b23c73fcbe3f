"""A run's outputs appear together or not at all."""

import errno
import tempfile
from pathlib import Path

import numpy as np
import pytest
from full_disk import room_for

from torch_sparse_kf.running import Settings, jobs, track_file, track_files

KALMAN = Settings(filter="kalman")


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["old.npz", "new.npz"]):
        np.savez(name, y=np.random.default_rng(seed).normal(size=(3, 6, 8)).astype("f4"))


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize("suffix", ["npy", "cfl", "dcm"])
def test_a_state_that_does_not_fit_leaves_the_earlier_outputs(suffix):
    outputs = {"output": f"out/x.{suffix}", "std": f"out/std.{suffix}", "save_state": "out/state", "settings": KALMAN}
    track_file("old.npz", **outputs)
    before = contents()
    with room_for(8000), pytest.raises(OSError, match="cannot write out/state"):
        track_file("new.npz", **outputs)
    assert contents() == before
    track_file("new.npz", **outputs)
    assert contents().keys() == before.keys()
    assert contents() != before


def test_among_many_files_no_estimate_appears_without_its_error_bars(monkeypatch):
    def write_clip(path, frames, write=jobs.write_clip, **options):
        if path.parent.name == "std":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, frames, **options)

    monkeypatch.setattr(jobs, "write_clip", write_clip)
    assert track_files(["new.npz"], "out", KALMAN, std="std")[0].error
    assert [path.name for path in Path("out").iterdir()] == [".finished"]


@pytest.mark.parametrize(("smooth", "std"), [(True, None), (False, "std.npy")])
def test_a_full_temporary_folder_is_named(smooth, std):
    with room_for(800), pytest.raises(OSError, match="TMPDIR") as caught:
        track_file("new.npz", "x.npy", Settings(filter="kalman", smooth=smooth), std=std)
    assert caught.value.filename == tempfile.gettempdir()
