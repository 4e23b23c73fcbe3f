"""A training step on the stand-in for a GPU: what it waits for, and what deterministic mode would refuse."""

import math
import subprocess
import sys
import types

import lightning
import pytest
import torch
from _pretend_device import pretend
from problems import measure, sparse_sequence
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import torch_sparse_kf as kf
import unrolled
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.dynamics.flow import warp
from torch_sparse_kf.operators import CartesianMRI, CodedExposure, Scrambled, random_lines, ring_coils
from unrolled import TrackerModule, UnrolledFISTA, VideoDataModule

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:.*[Dd]isabling", "ignore::UserWarning")
SHAPE = (16, 16)


def fit(module, batches, *callbacks):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, callbacks=list(callbacks), **quiet)
    trainer.fit(module, DataLoader(batches, None, generator=torch.Generator()))


class OnDevice(TrackerModule):
    """Lightning cannot know of the stand-in."""

    def configure_optimizers(self):
        self.tracker.to("cuda")
        return super().configure_optimizers()

    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return {key: value if key == "complete" else value.to("cuda") for key, value in batch.items()}


def vectors():
    return dict(zip("xyA", sparse_sequence(frames=3, dtype=torch.float32), strict=True))


def measured(A, dtype=torch.float32):
    x = generated_scene(2 * math.prod(A.in_shape[:-2]), SHAPE).reshape(1, 2, *A.in_shape).to(dtype)
    return {"x": x, "y": measure(A, x), "A": A}


def pictures():
    return measured(Scrambled(SHAPE))


def scan():
    return measured(CartesianMRI(random_lines(SHAPE, 2, 2, centre=2), ring_coils(SHAPE, 2)), torch.complex64)


def snapshots():
    return measured(CodedExposure(generated_scene(4, SHAPE) > 0))


def on_pictures(dynamics=None, kind=kf.RWL1DF, solver=None):
    return kind(basis="wavelet", solver=solver or UnrolledFISTA(2), dynamics=dynamics).learn()


TRAINABLE = {
    "bpdn-df": (lambda: kf.BPDNDF(solver=UnrolledFISTA(2), dynamics=unrolled.LinearDynamics(20)).learn(), vectors),
    "guarded": (lambda: kf.make_filter("rwl1-df", SHAPE, solver=UnrolledFISTA(2)).learn(), pictures),
    "homotopy": (lambda: unrolled.unroll(kf.HomotopyKalman(window=2), 2), vectors),
    "kalman": (lambda: kf.KalmanFilter(1.0, 1.0, dynamics=unrolled.CorrectedDynamics(None, 20)).learn(), vectors),
    "hb-kalman": (lambda: kf.HBKalman(1e-3).learn(), vectors),
    "sbl-df": (lambda: kf.SBLDF(max_iter=3).learn(), vectors),
    "dcs-amp": (lambda: kf.DCSAMP(iterations=2).learn(), vectors),
    "unrolled hb-kalman": (lambda: unrolled.UnrolledHBKalman(2), vectors),
    "transport": (lambda: unrolled.UnrolledSpikeSlab((20,), dynamics=unrolled.LearnedTransport((20,))), vectors),
    "learned gain": (lambda: unrolled.LearnedGain(20, sparse=True), vectors),
    "proximal": (lambda: on_pictures(unrolled.ConvGRUDynamics(2), solver=unrolled.LearnedProximal(2)), pictures),
    "reweighting": (lambda: on_pictures(kf.MotionCompensation(), unrolled.LearnedReweighting), pictures),
    "learned motion": (lambda: on_pictures(unrolled.LearnedMotion()), pictures),
    "corrected motion": (lambda: on_pictures(unrolled.CorrectedMotion()), pictures),
    "learned": (lambda: unrolled.pretrained("learned-fast").filter.requires_grad_(), pictures),
    "camera": (lambda: unrolled.LearnedImager(stages=2, channels=4, window=2), pictures),
    "scanner": (lambda: unrolled.pretrained("learned-mri-fast").filter.requires_grad_(), scan),
    "snapshot": (lambda: unrolled.pretrained("learned-snapshot").filter.requires_grad_(), snapshots),
}
# What the docstring of `torch.use_deterministic_algorithms` says will raise on CUDA, as the dispatcher names it.
# It lists bilinear and trilinear `interpolate` too, but off the CPU that function swaps in a deterministic form.
REFUSED = (
    *("avg_pool3d_backward", "_adaptive_avg_pool", "adaptive_max_pool2d_backward", "fractional_max_pool", "max_unpool"),
    *("upsample_linear1d_backward", "upsample_bicubic2d_backward"),
    *("reflection_pad1d_backward", "reflection_pad2d_backward", "nll_loss"),
    *("reflection_pad3d_backward", "_ctc_loss_backward", "_embedding_bag", "put", "histc", "median.dim"),
    *("nanmedian.dim", "grid_sampler_2d_backward", "grid_sampler_3d_backward"),
)


class Refusals(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.__name__
        is_weighted = name.startswith("bincount") and len(args) > 1 and args[1] is not None
        if name.startswith(REFUSED) or is_weighted or (name.startswith("scatter_reduce") and args[4] == "prod"):
            self.found.add(name)
        return operation(*args, **(kwargs or {}))


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINABLE)
def test_a_training_step_has_nothing_that_deterministic_mode_refuses(name, deterministic):
    make, data = TRAINABLE[name]
    tracker, batch = kf.Tracker(make()), data()
    with kf.torch_only(), Refusals() as refusals:
        x = tracker(batch["y"], batch["A"]).x
        (x - batch["x"]).abs().sum().backward()
    assert not refusals.found


def test_the_watch_notices_both_kinds():
    image = torch.ones(1, 1, 2, 2, requires_grad=True)
    with kf.torch_only(), Refusals() as refusals:
        warp(image, torch.zeros(1, 2, 2, 2)).median(2).values.sum().backward()
    assert refusals.found == {"median.dim", "grid_sampler_2d_backward.default"}


@pytest.mark.parametrize("mode", ["bicubic", "bilinear", "nearest"])
def test_the_deterministic_warp_is_grid_samples(mode, request):
    def warped():
        random = torch.Generator().manual_seed(0)
        image, flow = (torch.randn(2, 2, 5, 7, generator=random).double().requires_grad_() for _ in range(2))
        value = warp(image, 3 * flow, mode)
        return value, torch.autograd.grad(value.square().sum(), (image, flow), materialize_grads=True)

    with kf.torch_only():
        expected = warped()
        request.getfixturevalue("deterministic")
        assert_close(warped(), expected)


@pytest.mark.parametrize("name", ["bpdn-df", "unrolled hb-kalman"])
def test_no_update_waits_for_the_device(name, monkeypatch):
    def grouped(lists):  # torch's own is compiled, and sees through the stand-in
        return {(torch.device("cuda"), torch.float32): (lists, [])}

    monkeypatch.setattr("torch.nn.utils.clip_grad._group_tensors_by_device_and_dtype", grouped)
    make, data = TRAINABLE[name]
    waits = []

    class Count(lightning.Callback):
        def on_train_batch_start(self, *_):
            counts.reset()

        def on_train_batch_end(self, *_):
            waits.append((counts.waits, counts.launches > 0))

    with pretend() as counts:
        fit(OnDevice(kf.Tracker(make()), optimizer="muon"), [data(), data()], Count())
    assert waits[1] == (0, True)


def test_a_gradient_that_is_not_finite_on_a_device_stops_the_epoch_and_spoils_no_weight():
    good, bad = vectors(), vectors()
    bad["x"][0, 1] = math.inf
    with pretend():
        module = OnDevice(kf.Tracker(TRAINABLE["bpdn-df"][0]()))
        with pytest.raises(FloatingPointError, match="not finite"):
            fit(module, [good, bad, good])
        assert all(each.isfinite().all() for each in module.parameters())


@pytest.mark.skipif(sys.platform != "linux", reason="workers are the default only where they can be forked")
def test_for_a_gpu_workers_simulate_larger_batches_of_the_same_stream(monkeypatch):
    monkeypatch.setattr("unrolled.training.data_module.suggested_max_num_workers", lambda devices: 1)
    clips, options = [generated_scene(8, (12, 12))], {"frames": 2, "crop": 8, "epoch_batches": 2}
    on_cpu, on_gpu = VideoDataModule(clips, batch_size=32, **options), VideoDataModule(clips, **options)
    strategy = types.SimpleNamespace(root_device=torch.device("cuda"))
    on_gpu.trainer = types.SimpleNamespace(strategy=strategy, current_epoch=0, world_size=1, num_devices=1)
    on_cpu.setup("fit")
    on_gpu.setup("fit")
    plain, parallel = on_cpu.train_dataloader(), on_gpu.train_dataloader()
    assert (plain.num_workers, parallel.num_workers) == (0, 1)
    assert_close([batch["y"] for batch in parallel], [batch["y"] for batch in plain])


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["av", "optuna", "pywt", "jsonargparse"]))  # importing any of them now fails
import torch
from torch_sparse_kf import Tracker, make_filter
from unrolled import Recipe, SequenceDataModule, load_tracker, train

A = torch.randn(8, 10, generator=torch.Generator().manual_seed(0))
x = torch.eye(10)[3].expand(1, 20, 10)
assert Tracker(make_filter("rwl1-df", (10,)))(x @ A.T, A).x[0, -1].argmax() == 3
SequenceDataModule._shortest_lap = 4
train(Recipe(data=(x, x @ A.T, A), options={"layers": 2}, epochs=1, epoch_batches=1, frames=2), progress=False)
assert load_tracker("runs/tracker/tracker.safetensors")(x @ A.T, A).x.isfinite().all()
"""


@pytest.mark.slow
def test_arrays_are_tracked_and_trained_on_without_the_packages_for_video_tuning_wavelets_and_flags(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], cwd=tmp_path, check=True)
