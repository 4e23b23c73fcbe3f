"""`track` on folders and lists of files."""

import os
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_sparse_kf import Tracker
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Acquisition, Clip, Sensing, generated_scene, load_measurements, save_measurements
from torch_sparse_kf.running import jobs

NAMES = ("a", "b", "c", "d", "e")


def track(flags):
    return main(["track", *shlex.split(flags)])


def measure(name, scene, frames=3, **sensing):
    np.save("clip.npy", generated_scene(frames, (16, 16), scene).numpy())
    save_measurements(f"in/{name}.npz", Clip("clip.npy"), Sensing(noise_var=1e-4, levels=(-1, 1), **sensing))


def own(name, seed, matrix_seed):
    A = np.random.default_rng(matrix_seed).normal(size=(12, 20))
    x = np.random.default_rng(seed).normal(size=(4, 20)) * (np.arange(20) % 9 == seed)
    np.savez(f"in/{name}.npz", y=x @ A.T, A=A)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(NAMES):
        measure(name, seed)


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that began."""
    sizes, advance = [], Tracker._advance

    def counted(self, state, step, *others):
        sizes.extend([len(step.y)] * (state is None))
        return advance(self, state, step, *others)

    monkeypatch.setattr(Tracker, "_advance", counted)
    return sizes


def assert_as_alone(flags="", folder="out"):
    for source in Path("in").glob("*.npz"):
        assert track(f"{source} -o alone.npy {flags}") == 0
        np.testing.assert_allclose(np.load(f"{folder}/{source.stem}.npy"), np.load("alone.npy"), atol=1e-4)


@pytest.mark.slow
def test_files_of_every_kind_give_what_they_give_alone_and_alike_ones_share_a_batch(batches):
    measure("longer", 7, frames=4)
    measure("other seed", 7, seed=3)
    measure("snapshot", 7, frames=8, operator="snapshot", rate=0.25)
    for seed in range(3):
        own(f"own{seed}", seed, matrix_seed=seed)
    assert track("in -o out") == 0
    assert sorted(batches) == [1, 1, 1, 3, 5]
    for source in Path("in").iterdir():
        assert main(["track", str(source), "-o", "alone.npy"]) == 0
        np.testing.assert_allclose(np.load(f"out/{source.stem}.npy"), np.load("alone.npy"), atol=1e-4)


@pytest.mark.slow
def test_error_bars_formats_and_parts_of_sequences(batches):
    assert (
        track("in/a.npz in/b.npz in/c.npz -o out --std std --format npz --filter auto --frames 2 --batch-size 2") == 0
    )
    assert batches == [2, 1]
    assert track("in/b.npz -o x.npz --std s.npz --filter auto --frames 2") == 0
    for many, alone in (("out/b.npz", "x.npz"), ("std/b.npz", "s.npz")):
        np.testing.assert_allclose(*(next(iter(np.load(path).values())) for path in (many, alone)), atol=1e-4)


@pytest.mark.slow
def test_bad_files_are_named_and_lose_no_other(capsys):
    Path("in/broken.npz").write_bytes(b"PK not a zip")
    arrays = dict(np.load("in/c.npz"))
    arrays["y"][2, 0] = np.inf  # it opens, and fails in the middle of a batch
    np.savez("in/c.npz", **arrays)
    assert track("in -o out") == 1
    *causes, summary = capsys.readouterr().err.splitlines()
    assert summary == "sparse-kf: error: 2 of 6 files failed: broken.npz, c.npz"
    assert ["broken.npz" in causes[0], "c.npz" in causes[1], len(causes)] == [True, True, 2]
    assert sorted(path.stem for path in Path("out").glob("*.npy")) == ["a", "b", "d", "e"]
    for name in ("broken", "c"):
        os.remove(f"in/{name}.npz")
    assert_as_alone()


@pytest.mark.slow
def test_an_interrupted_run_goes_on_where_it_stopped(batches, monkeypatch, capsys):
    write = jobs.write_clip

    def interrupted(path, *others, **options):
        if path == Path("out/d.npy"):
            raise KeyboardInterrupt
        write(path, *others, **options)

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "write_clip", interrupted)
        assert track("in -o out") == 130
    assert track("in -o out") == 0
    assert batches == [5, 2]
    assert "3 of 5 files were finished by an earlier run" in capsys.readouterr().out
    assert_as_alone()


@pytest.mark.slow
def test_nothing_stale_is_kept(batches):
    assert track("in -o out") == track("in -o out") == 0
    measure("a", 9)
    os.remove("out/b.npy")
    np.save("out/c.npy", np.zeros(1))
    assert track("in -o out") == track("in -o out --filter bpdn") == track("in -o out") == 0
    assert batches == [5, 3, 5, 5]
    assert_as_alone()


def test_a_warning_names_its_file_and_is_repeated_when_that_is_skipped(capsys):
    own("sparse", 0, matrix_seed=0)
    arrays = dict(np.load("in/sparse.npz"))
    np.savez("in/dense.npz", y=np.random.default_rng(0).normal(size=(4, 12)), A=arrays["A"])
    said = []
    for _ in range(2):
        assert track("in/sparse.npz in/dense.npz -o out") == 0
        said.append(capsys.readouterr().err.splitlines())
    start = f"sparse-kf: warning: {Path('in/dense.npz')}: "
    assert said[0] == said[1]
    assert all(warning.startswith(start) for warning in said[0])
    assert sum(warning.startswith(f"{start}the signal was taken to be sparse") for warning in said[0]) == 1


@pytest.mark.slow
def test_two_processes_share_the_files_and_survive_a_bad_one(capfd):
    Path("in/broken.npz").write_bytes(b"")
    assert track("in -o out --devices 2") == 1
    assert "1 of 6 files failed: broken.npz" in capfd.readouterr().err
    os.remove("in/broken.npz")
    assert_as_alone()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("in -o in", "would join the measurements"),
        ("in -o x.npy", "need a folder"),
        ("in -o out --std out", "a file of its own"),
        ("in/a.npz in/b.npz -o in --format npz", "would replace the input"),
        ("in a.mat -o out", "would share an output"),
        ("empty -o out", "holds no measurement files"),
        ("in -o out --format doc", "doc"),
        ("in -o out --save-state s", "for one file"),
        ("in/a.npz -o x.npy --format mat", "for many files"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(flags, cause, capsys, batches):
    os.mkdir("empty")
    assert (track(flags), batches) == (1, [])
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_bfloat16_changes_a_network_a_little_and_a_classical_filter_not_at_all(capsys):
    for name in ("learned-camera", "rwl1-df"):
        assert track(f"in/a.npz -o full.npy --filter {name}") == 0
        assert track(f"in/a.npz -o low.npy --filter {name} --precision bf16") == 0
        full, low = np.load("full.npy"), np.load("low.npy")
        change = np.square(low - full).sum() / np.square(full).sum()
        assert low.dtype == np.float32
        assert (0 < change < 1e-3) if name == "learned-camera" else change == 0
        assert ("--precision is for the learned" in capsys.readouterr().err) == (name == "rwl1-df")


def test_only_recordings_of_one_size_are_joined():
    measure("other", 0, rate=0.5)
    a, b, other = (load_measurements(f"in/{name}.npz") for name in ("a", "b", "other"))
    assert torch.equal(Acquisition.joined([a, b]).first()[0], torch.cat([a.first()[0], b.first()[0]]))
    with pytest.raises(ValueError, match="cannot share a batch"):
        Acquisition.joined([a, other])
