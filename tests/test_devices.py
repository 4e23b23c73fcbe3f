"""What a GPU would do, counted on a stand-in that keeps its rules."""

import shlex
from pathlib import Path

import gpu
import launches
import numpy as np
import pytest
import torch
from _pretend_device import pretend
from _workloads import FRAMES, WORKLOADS, camera
from lasso_checks import violation, without_tableaus
from lightning.pytorch.accelerators import MPSAccelerator
from problems import randn, squared_relative_error
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sparse_kf import KalmanFilter, Tracker, operators, torch_only, tune
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import seeded
from torch_sparse_kf.solvers import fista
from unrolled.training.devices import accelerator_for

pytestmark = pytest.mark.filterwarnings("ignore:.*[Dd]isabling")  # autocast notices that there is no GPU
SHAPE = (16, 16)
# Launches of an early frame at 16x16 and a batch of two, with a twentieth to spare for other versions of torch.
BUDGETS = {
    "zero-filling": 80,
    "bpdn": 5280,
    "rwl1": 9200,
    "bpdn-df": 2890,
    "rwl1-df": 2820,
    "rwl1-df-motion": 3650,
    "wl1p": 2790,
    "modcs": 2790,
    "dcs-amp": 6060,
    "unrolled rwl1-df": 590,
    "learned": 1260,
    "learned-fast": 380,
    "learned-camera": 3460,
    "rwl1-df-learned": 1320,
    "view-sharing": 90,
    "tv-window": 2830,
    "learned-mri": 2990,
    "learned-mri-fast": 1260,
    "learned-snapshot": 5240,
    "kalman": 120,
    "spike-slab": 2430,
    "sparse-kalman": 1010,
    "extended kalman": 120,
    "learned gain": 190,
    "unrolled hb-kalman": 400,
    "rwl1-df, converged": 3350,
    "l1-kalman": 9460,
    "homotopy-kalman": 1440,
    "hb-kalman": 1750,
    "sbl-df": 430,
    "kf-cs": 870,
}
GUARD = 220  # more for the check of a robust filter, all of which a device runs at every frame
FIT = 65  # more for a Kalman filter that fits its own variances, which `BUDGETS` leaves out
OPERATORS = {
    "noiselet": lambda: operators.Noiselet(SHAPE),
    "scrambled": lambda: operators.Scrambled(SHAPE, seed=2**40),
    "pixel mask": lambda: operators.PixelMask(SHAPE),
    "gaussian": lambda: operators.Gaussian(SHAPE),
    "fourier": lambda: operators.Fourier(SHAPE),
    "hadamard": lambda: operators.Hadamard(SHAPE, fixed=4),
    "wavelets": lambda: operators.WaveletPatterns(SHAPE, 0.4, fixed=4),
    "blocks": lambda: operators.Blocks(randn(4, 16), SHAPE),
    "radial": lambda: operators.NonCartesianMRI(
        operators.golden_angle_spokes(SHAPE, 3, 4), SHAPE, operators.ring_coils(SHAPE, 2)
    ),
    "composed": lambda: 2 * operators.Noiselet(SHAPE) @ operators.DualTree(SHAPE),
}


def test_the_stand_in_notices_each_kind_of_work():
    with pretend("mps") as counts:
        x = torch.ones(3).to("mps")
        (x + 1)[:2].sum().item()
        assert (counts.launches, counts.waits, counts.uploaded) == (4, 1, 12)
        with pytest.raises(RuntimeError, match="both the CPU and mps"):
            x + torch.ones(3)
        with pytest.raises(TypeError, match="no torch.float64"):
            x.double()
        with pytest.raises(NotImplementedError):
            torch.linalg.solve_triangular(x.diag() * 1j, x[:, None] * 1j, upper=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKLOADS)
@torch.no_grad()
def test_a_frame_keeps_to_its_launches_and_uploads_nothing(name, monkeypatch):
    workload = WORKLOADS[name]
    frames = 2 if workload.problem is camera else 3  # a scan's masks are uploaded at the second, all at once
    counts, x = launches.count(workload, 2, 16, frames=frames)
    y, A = workload.problem(2, 16)
    assert squared_relative_error(x, Tracker(workload.filter())(y[:, :frames], A).x[:, -1]) < 1e-6
    assert counts.uploaded == 0
    assert counts.waits <= (0 if workload.fixed_length else 6 + counts.launches / 150)
    bare = launches.count(workload, 2, 16, frames=frames, robust=False)[0] if workload.filter().robust else counts
    assert counts.launches <= bare.launches + GUARD
    if getattr(workload.filter(), "_fits_variances", False):
        monkeypatch.setattr(KalmanFilter, "_fits_variances", False)
        fitting, bare = bare, launches.count(workload, 2, 16, frames=frames, robust=False)[0]
        assert fitting.launches <= bare.launches + FIT
    assert bare.launches <= BUDGETS[name]


@pytest.mark.slow
def test_rwl1_df_launches_little_on_a_whole_frame():
    assert launches.count(WORKLOADS["rwl1-df"], frames=2)[0].launches <= 2_800


@pytest.mark.slow
@torch.no_grad()
def test_pivoting_takes_the_homotopys_steps_in_a_tenth_of_the_launches():
    workload = WORKLOADS["homotopy-kalman"]
    (y, A), tracker, found = workload.problem(1, 0), Tracker(workload.filter()), []
    state = tracker(y[:, :-1], A).state
    for path in (torch_only, without_tableaus):
        with path(), pretend() as counts:
            steps = tracker.step(y[:, FRAMES - 1].to("cuda"), A, state)[1].steps.tolist()
        found.append((counts.launches, steps))
    assert found[0][1] == found[1][1]
    assert found[0][0] <= found[1][0] / 10


@pytest.mark.parametrize("name", OPERATORS)
def test_each_frames_operator_is_made_on_the_device_with_the_same_values(name):
    A, x = OPERATORS[name](), randn(1, *OPERATORS[name]().in_shape)
    expected = OPERATORS[name]().at(2)(x)
    with pretend() as counts:
        x = x.to("cuda")
        for frame in range(3):
            counts.reset()
            now = A.at(frame)
            y = now(x)
            now.project(x)
        assert (counts.waits, counts.uploaded) == (0, 0)
        assert squared_relative_error(y.cpu(), expected) < 1e-20


def test_the_random_words_are_those_of_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # from a state of zero
    assert [word + 2**63 for word in seeded.bits(3).tolist()] == published


def test_a_moved_filter_and_operator_hold_their_constants_on_the_device():
    """A compiled step has no caches, and would upload any that stayed behind at every frame."""
    with pretend():
        A, W = operators.Noiselet(SHAPE).to("cuda").at(5), WORKLOADS["rwl1-df"].filter().to("cuda").basis(SHAPE)
        constants = [value for part in (A, *W.modules()) for value in vars(part).values() if torch.is_tensor(value)]
        assert {constant.device.type for constant in constants} == {"cuda"}


@pytest.mark.slow
def test_double_precision_files_are_tracked_and_tuned_on_apples_gpus(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, x = randn(12, 20), (torch.arange(20) % 9 == 0) * randn(2, 20)
    np.savez("m.npz", y=x @ A.T, A=A)
    assert main(shlex.split("track m.npz -o cpu.npy")) == 0
    with pretend("mps"):
        assert main(shlex.split("track m.npz -o mps.npy --device mps")) == 0
        clip = generated_scene(2, (4, 4)).double()
        assert tune("kalman", clip, trials=2, device="mps").gains
    assert "mps has no double precision" in capsys.readouterr().out
    np.testing.assert_allclose(np.load("mps.npy"), np.load("cpu.npy"), atol=1e-3)


def test_several_devices_on_a_mac_are_processes(monkeypatch):
    assert accelerator_for("auto", 2) == "auto"
    monkeypatch.setattr(MPSAccelerator, "is_available", lambda: True)
    assert [accelerator_for("auto", devices) for devices in (1, 2)] == ["auto", "cpu"]
    with pytest.raises(ValueError, match="mps is one device"):
        accelerator_for("mps", 2)


class TF32(TorchDispatchMode):
    """While torch allows it, a product's inputs keep ten bits of their mantissa."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("mm", "bmm") and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [(part.contiguous().view(torch.int32) & -(2**13)).view(torch.float32) for part in args]
        return operation(*args, **(kwargs or {}))


def test_tf32_is_suspended_while_fista_converges(request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    A, y = randn(20, 40).float(), randn(2, 20).float()
    with torch_only(), TF32():
        assert squared_relative_error(y @ A, torch.from_numpy(y.numpy() @ A.numpy())) > 1e-8
        solution = fista(A, y, 0.5, max_iter=3000)
    assert solution.converged.all()
    assert violation(A, y, 0.5, solution.z).max() < 1e-4
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.slow
def test_the_check_for_a_gpu_passes_what_agrees_and_fails_what_does_not(monkeypatch, capsys, tmp_path):
    flags, page = ["--device=cuda", "--side=16", "--batch=2", "--rounds=1"], tmp_path / "gpus.md"
    page.write_text((Path(__file__).parents[1] / "docs/gpus.md").read_text())
    with pretend():
        assert gpu.main(["kalman", "learned-fast", "homotopy, 80x576", *flags, f"--write={page}"]) == 0
        monkeypatch.setattr(gpu, "AGREEMENT", 0)
        assert gpu.main(["learned-fast", *flags]) == 1
    assert "DISAGREES" in capsys.readouterr().out
    assert "| learned-fast |" in page.read_text()
    assert gpu.main(["training, 10 layers", *flags, "--device=cpu"]) == 0
