"""Different recordings in one batch: in Python, among many files on a GPU's stand-in, and as a server's slices."""

import io
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from _pretend_device import pretend
from mrd_streams import answers, as_bytes, header, lines, pixels
from problems import randn
from scan_simulation import FULL, IMAGES, MASKS, H, T, W, error, noise, radial

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf import operators as ops
from torch_sparse_kf.data import Acquisition, generated_scene
from torch_sparse_kf.running import Settings, track_file, track_files
from torch_sparse_kf.running.batch import Batch
from torch_sparse_kf.running.live.conversation import Backlog, Conversation, Service

pytestmark = pytest.mark.filterwarnings("ignore::torch_sparse_kf.ConvergenceWarning")
SHAPE = (16, 16)
INSTRUMENTS = {
    "lines": lambda seed: ops.CartesianMRI(
        ops.random_lines(SHAPE, 2 + seed, 2, centre=4, seed=seed), ops.ring_coils(SHAPE, 3).roll(seed, 0)
    ),
    "spokes": lambda seed: ops.NonCartesianMRI(
        ops.golden_angle_spokes(SHAPE, 2 + seed, 9, first=5 * seed), SHAPE, ops.ring_coils(SHAPE, 3).roll(seed, 0)
    ),
    "snapshots": lambda seed: ops.CodedExposure(randn(4, *SHAPE, seed=seed) > 0),
    "camera": lambda seed: ops.Noiselet(SHAPE, 0.5, seed=seed),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def batches(monkeypatch):
    """The number of jobs in each batch that began."""
    sizes, estimates = [], Batch.estimates
    monkeypatch.setattr(
        Batch, "estimates", lambda self, *given: sizes.append(len(self.jobs)) or estimates(self, *given)
    )
    return sizes


def recording(instrument, seed):
    A, frames, noise_var = INSTRUMENTS[instrument](seed), 2 + seed, 1e-4 * 10**seed
    scene = generated_scene(frames * A.in_size // 256, SHAPE, seed).reshape(1, frames, *A.in_shape) + 1
    y = torch.stack([A.at(t)(scene[:, t]) for t in range(frames)], 1)
    return Acquisition.of(y + noise_var**0.5 * randn(*y.shape, seed=seed).float(), A, noise_var=noise_var)


@torch.no_grad()
def streamed(name, acquisition):
    tracker = Tracker(make_filter(name, acquisition.shape, noise_var=acquisition.noise_var))
    return torch.stack([estimate.x for estimate in tracker.stream(acquisition)], 1).numpy()


@pytest.mark.parametrize(
    ("instrument", "name"),
    [
        ("lines", "learned-mri-fast"),
        ("lines", "view-sharing"),
        ("spokes", "tv-window"),
        ("snapshots", "learned-snapshot"),
        ("camera", "rwl1-df"),
    ],
)
def test_each_recording_of_a_batch_is_tracked_as_it_is_alone(instrument, name):
    parts = [recording(instrument, seed) for seed in range(2)]
    together = streamed(name, Acquisition.joined(parts))
    for own, part in zip(together, parts, strict=True):
        assert error(own[None, : part.length], streamed(name, part)) < 1e-6


def test_scans_of_unequal_length_go_into_one_call():
    parts, A = [recording("lines", seed) for seed in range(2)], [INSTRUMENTS["lines"](seed) for seed in range(2)]
    y = torch.stack([y for y, _ in Acquisition.joined(parts)], 1)
    together = Tracker(make_filter("view-sharing", SHAPE))(y, A, lengths=[2, 3]).x.numpy()
    assert error(together[:1, :2], streamed("view-sharing", parts[0])) < 1e-10


def save_scans():
    """Of other lengths, masks, coils, slices and noise; and two along other spokes."""
    Path("in").mkdir()
    for seed in range(3):
        kspace = (np.roll(FULL, seed, 1) + noise(FULL.shape, 1e-4 * 4**seed, seed)) * np.roll(MASKS, seed, 0)[:, None]
        np.savez(f"in/lines{seed}.npz", kspace=kspace[: T - seed % 2].astype(np.complex64))
    for seed in range(2):
        kspace, path = radial(np.concatenate([IMAGES] * 2), 12)
        np.savez(f"in/spokes{seed}.npz", kspace=kspace[3 * seed :][:3], trajectory=path[3 * seed :][:3])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lag", "sizes"), [("view-sharing", 0, [2, 3]), ("learned-mri-fast", 1, [1, 2, 2])])
def test_on_a_gpu_files_of_one_size_share_a_batch(name, lag, sizes, batches):
    save_scans()
    reading = {"shape": (H, W)}
    with pretend():
        outcomes = track_files("in", "out", Settings(filter=name, lag=lag, reading=reading, device="cuda"))
    assert ([each.error for each in outcomes], sorted(batches)) == ([None] * 5, sizes)
    for each in outcomes:
        alone = track_file(each.source, "alone.npy", Settings(filter=name, lag=lag, reading=reading))
        assert error(np.load(each.output), np.load("alone.npy")) < 1e-5
        assert each.summary.split(":")[1] == alone.summary.split(":")[1]


def test_a_file_waits_for_a_gpu_only_once_that_has_the_next_frame():
    def tracked(frames):
        np.savez("y.npz", y=randn(frames, 3).numpy(), A=np.eye(3))
        stream = mock.Mock()
        with pretend() as counts, mock.patch("torch.accelerator.current_stream", return_value=stream):
            track_file("y.npz", "x.npy", Settings(filter="zero-filling", device="cuda"))
        np.testing.assert_allclose(np.load("x.npy"), np.load("y.npz")["y"], rtol=1e-6)
        return counts.waits, [name.rpartition(".")[2] for name, *_ in stream.mock_calls]

    assert tracked(4)[1] == ["record_event", *["record_event", "synchronize"] * 3, "synchronize"]
    assert tracked(12)[0] == tracked(8)[0]


def test_a_live_source_gets_each_estimate_from_a_gpu_before_it_is_read_again(monkeypatch):
    events = []

    def steps():
        for t in range(6):
            events.append(t)
            yield torch.full((1, 3), float(t)), ops.Dense(torch.eye(3))

    monkeypatch.setattr(Settings, "opened", lambda *_: Acquisition(steps=steps, length=None, shape=(3,)))
    monkeypatch.setattr("builtins.print", lambda line, **_: events.append(line))
    with pretend():
        track_file("-live", "-", Settings(filter="zero-filling", device="cuda"))
    assert events == [each for t in range(6) for each in (t, f"{t},{t},{t}")]


@pytest.mark.parametrize("name", ["view-sharing", "tv-window", pytest.param("learned-mri", marks=pytest.mark.slow)])
def test_slices_that_wait_together_are_one_batch_and_get_the_images_that_they_get_alone(name, batches, monkeypatch):
    order = [0, 1, 2, 0, 0, 1, 2, 0, 1, 2, 1]  # one slice gets a frame ahead
    frames = [(place, order[:index].count(place)) for index, place in enumerate(order)]
    readouts = [lines(t + place, gain=1 + place, slice=place, phase=t) for place, t in frames]
    stream, wait = as_bytes([header(), *(each for frame in readouts for each in frame)]), Backlog.__iter__

    def once_all_have_come(backlog):
        with backlog._changed:
            backlog._changed.wait_for(lambda: backlog._is_closed)
        return wait(backlog)

    def images():
        sent = []
        Conversation(Service(Settings(filter=name)), "a scan", sent.append, len).run(io.BytesIO(stream).read)
        return answers(io.BytesIO(b"".join(sent)))[0]

    monkeypatch.setattr(Backlog, "__iter__", once_all_have_come)
    together = images()
    assert batches.count(3) >= 1 + (name != "tv-window")
    assert [image.slice for image in together] == order
    monkeypatch.setattr(Backlog, "round_from", lambda _, first: [first])
    assert error(pixels(together), pixels(images())) < 1e-8
