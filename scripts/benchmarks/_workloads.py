"""One typical problem for each filter, for the scripts that count and time a frame."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch

import torch_sparse_kf as skf
import unrolled
from torch_sparse_kf import operators
from torch_sparse_kf.data import Sensing, generated_scene

FRAMES = 7  # the last is the warm one: every window is full by then
UNKNOWNS, ROWS, ACTIVE = 64, 24, 4
NOISE_VAR = 1e-4


class Workload(NamedTuple):
    """`problem` takes the batch's size, an image's side and a number of frames, and returns `y` and its operator."""

    filter: Callable[[], skf.Filter]
    problem: Callable
    fixed_length: bool = True


def measured(x, A):
    y = torch.stack([A.at(t)(frame) for t, frame in enumerate(x.unbind(1))], 1)
    return y + NOISE_VAR**0.5 * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(1)), A


def vectors(batch, side, frames=FRAMES):
    random = torch.Generator().manual_seed(0)
    active = torch.rand(batch, 1, UNKNOWNS, generator=random).argsort(2) < ACTIVE
    x = active * (1 + 0.1 * torch.randn(batch, frames, UNKNOWNS, generator=random).cumsum(1))
    return measured(x, operators.Gaussian(UNKNOWNS, rows=ROWS))


def video(batch, side, frames=FRAMES):
    return generated_scene(frames, (side, side)) * torch.linspace(1, 0.5, batch)[:, None, None, None]


def camera(batch, side, frames=FRAMES):
    return measured(video(batch, side, frames), operators.Noiselet((side, side)))


def scanner(batch, side, frames=FRAMES):
    A = operators.CartesianMRI(operators.random_lines((side, side), frames, 4), operators.ring_coils((side, side), 4))
    return measured(video(batch, side, frames) + 1, A)


def snapshots(batch, side, frames=FRAMES):
    masks = torch.rand(4, side, side, generator=torch.Generator().manual_seed(0)) < 0.5
    return measured(video(batch, side, 4 * frames).unflatten(1, (frames, 4)), operators.CodedExposure(masks))


def named(name, problem, fixed_length=True):
    shape = (UNKNOWNS,) if problem is vectors else (1, 1)
    return Workload(functools.partial(skf.make_filter, name, shape), problem, fixed_length)


def unrolled_rwl1_df():
    solver = unrolled.UnrolledFISTA(10, thresholds="subband")
    return skf.RWL1DF(basis="dual-tree", solver=solver, reweightings=1)


_FOR_CAMERAS = ("zero-filling", "bpdn", "rwl1", "bpdn-df", "rwl1-df", "rwl1-df-motion", "wl1p", "modcs", "dcs-amp")
_CONVERGED = ("l1-kalman", "homotopy-kalman", "hb-kalman", "sbl-df", "kf-cs")
WORKLOADS = {
    **{name: named(name, camera) for name in _FOR_CAMERAS},
    "unrolled rwl1-df": Workload(unrolled_rwl1_df, camera),
    **{name: named(name, camera) for name in ("learned", "learned-fast", "learned-camera", "rwl1-df-learned")},
    **{name: named(name, scanner) for name in ("view-sharing", "tv-window", "learned-mri", "learned-mri-fast")},
    "learned-snapshot": named("learned-snapshot", snapshots),
    **{name: named(name, vectors) for name in ("kalman", "spike-slab", "sparse-kalman")},
    "extended kalman": Workload(skf.ExtendedKalman, vectors),
    "learned gain": Workload(lambda: unrolled.LearnedGain(UNKNOWNS), vectors),
    "unrolled hb-kalman": Workload(unrolled.UnrolledHBKalman, vectors),
    "rwl1-df, converged": named("rwl1-df", vectors, fixed_length=False),
    **{name: named(name, vectors, fixed_length=False) for name in _CONVERGED},
}


def default_measurements(x, rate=0.25):
    """`y` and `A` for clips `(B, T, H, W)`, as `sparse-kf measure` makes them by default."""
    sensing = Sensing(rate=rate).settled(x.shape[2:], (-1.0, 1.0))
    A = sensing.build(x.shape[2:])
    return torch.stack([y for _, y, _ in sensing.simulate(x.unbind(1))], 1), A
