"""A saved window keeps the operators of its past frames, or says that it cannot."""

import warnings

import numpy as np
import pytest
import torch
from problems import measure, randn
from torch.testing import assert_close

from torch_sparse_kf import Tracker, TVWindow
from torch_sparse_kf.operators import FunctionOperator, Operator, PerFrame, Scrambled, Stack


class Rolled(Operator):
    """It keeps its pattern where the default does not look."""

    def __init__(self, frame):
        super().__init__((8, 8), (4, 8))
        self.rows = np.random.default_rng(frame).permutation(8)[:4].tolist()

    def forward(self, x):
        return x[..., self.rows, :]


class SavingRolled(Rolled):
    def frame_state(self):
        return {"rows": tuple(self.rows)}

    def load_frame_state(self, entries):
        self.rows = list(entries["rows"])


def resumed_and_whole(A, path):
    tracker, y = Tracker(TVWindow(iterations=2)), measure(A, randn(1, 4, 8, 8))
    tracker(y[:, :3], A).state.save(path)
    return tracker(y[:, 3:], A, tracker.load_state(path)).x[:, -1], tracker(y, A).x[:, -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        SavingRolled,
        lambda t: Stack(SavingRolled(t), Scrambled((8, 8)).at(t)),
        lambda t: 0.9**t * Scrambled((8, 8)).at(t),
    ],
    ids=["its own", "inside a stack", "a changing factor"],
)
def test_an_operator_saves_its_own_state(make, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the operator of an earlier frame")
        assert_close(*resumed_and_whole(PerFrame(make), tmp_path / "state"))


@pytest.mark.parametrize("make", [Rolled, lambda t: FunctionOperator(lambda x: x.roll(t, -1)[..., :4], (8, 8))])
def test_a_window_is_never_shortened_in_silence(make, tmp_path):
    with pytest.warns(UserWarning, match="frame_state and load_frame_state"):
        resumed, whole = resumed_and_whole(PerFrame(make), tmp_path / "state")
    assert not torch.equal(resumed, whole)
