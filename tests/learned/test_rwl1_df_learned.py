"""What the shipped rwl1-df-learned promises."""

from importlib import resources

import pytest
import torch
import yaml
from problems import measure, randn, squared_relative_error

from torch_sparse_kf import RWL1DF, Tracker, make_filter
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import Hadamard, PerFrame, PixelMask, Scrambled
from unrolled import CorrectedMotion
from unrolled.training.checkpoints import read_checkpoint

NAME, SHAPE = "rwl1-df-learned", (45, 62)


def tracked(name, y, A):
    return Tracker(make_filter(name, A.in_shape, noise_var=1e-4))(y, A).x


def scanned(A, frames):
    y = measure(A, x := generated_scene(frames, A.in_shape, seed=7)[None])
    return x, y + 0.01 * randn(*y.shape, dtype=y.dtype)


def test_it_is_an_unrolled_rwl1_df_from_its_recipe():
    step, package = make_filter(NAME, SHAPE), resources.files("unrolled")
    assert (type(step), type(step.dynamics)) == (RWL1DF, CorrectedMotion)
    recipe = yaml.safe_load((package / f"training/recipes/{NAME}.yaml").read_text())
    assert read_checkpoint(package / f"weights/{NAME}.safetensors")[0]["options"] == recipe["options"]


@pytest.mark.slow
@pytest.mark.parametrize("A", [Scrambled(SHAPE, 0.1), Scrambled(SHAPE), PixelMask(SHAPE), Hadamard((32, 64), fixed=64)])
def test_it_beats_optical_flow(A):
    x, y = scanned(A, 10)
    assert squared_relative_error(tracked(NAME, y, A), x) < squared_relative_error(tracked("rwl1-df-motion", y, A), x)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(factor):
    _, y = scanned(A := Scrambled(SHAPE), 3)
    assert squared_relative_error(tracked(NAME, factor * y, A) / factor, tracked(NAME, y, A)) < 1e-8


@pytest.mark.slow
def test_it_does_not_drift_and_recovers_from_a_cut():
    x, patterns = generated_scene(10, (32, 32), seed=7), Scrambled((32, 32))
    A = PerFrame(lambda t: patterns.at(t % 20))  # so that laps differ only by what came before
    laps = torch.cat([x, x.flip(0)]).repeat(6, 1, 1)[None]
    laps[:, 60:70] = generated_scene(10, (32, 32), seed=8)
    estimate = tracked(NAME, measure(A, laps), A)
    second, last = (squared_relative_error(estimate[:, lap], laps[:, lap]) for lap in (slice(20, 40), slice(100, 120)))
    assert last < 1.1 * second
