"""The Kalman filter's default variances, against the filter that is told the true ones."""

import math

import pytest
import torch
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import KalmanFilter, Tracker

SENSORS = torch.tensor([[1.0, 0], [0, 1], [1, 1]]).double()
STEPS = torch.tensor([0.03, 0.1, 1.0]).double().repeat_interleave(8)[:, None, None]


def walk(A, offset):
    x = offset + (STEPS * randn(24, 300, A.shape[1])).cumsum(1)
    y = x @ A.T + 0.5 * randn(24, 300, len(A), seed=1)
    return x, y.masked_fill(randn(*y.shape, seed=2) > 1.5, math.nan)


def rms(values):
    """For each size of step, once the filter has settled."""
    return values[:, 60:].square().reshape(3, -1).mean(1).sqrt()


@pytest.mark.parametrize(
    ("A", "offset", "given", "smooth"),
    [
        (SENSORS, 0, {}, False),
        (SENSORS, 1e5, {}, False),
        (SENSORS, 1e3, {}, True),
        (SENSORS, 1e3, {"noise_var": 0.25}, False),
        (SENSORS[:1, :1], 1e3, {}, False),
    ],
)
def test_they_follow_the_noise_and_the_changes_whatever_the_offset(A, offset, given, smooth):
    x, y = walk(A, offset)
    told = KalmanFilter(STEPS**2 * torch.eye(A.shape[1]), 0.25, initial_var=1e12)
    ours = Tracker(KalmanFilter(**given), smooth=smooth)(y, A, record=["std"])
    slack = 1.3 if len(A) > 1 else 1.5  # a single reading tells the noise from the changes only over time
    assert (rms(ours.x - x) < slack * rms(Tracker(told, smooth=smooth)(y, A).x - x)).all()
    spread = rms(ours.x - x) / rms(ours.std)
    # Beside a given noise, the check of the error bars cannot confirm an error far below it, and widens them.
    assert ((spread > (0.6 if given else 1 / 1.4)) & (spread < 1.4)).all()


def test_units_do_not_matter_and_a_sensor_that_stuck_is_followed_again():
    y = torch.cat([torch.ones(1, 60, 1), 1 + 0.1 * torch.arange(40.0).view(1, 40, 1)], 1)
    x = Tracker(KalmanFilter())(y, torch.ones(1, 1)).x
    assert_close(x[:, 60:], y[:, 60:], atol=0.1, rtol=0)
    y = walk(SENSORS, 10)[1][:2, :30]
    assert_close(1e9 * Tracker(KalmanFilter())(1e-6 * y, 1e3 * SENSORS).x, Tracker(KalmanFilter())(y, SENSORS).x)
