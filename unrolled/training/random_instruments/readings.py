"""What happens to a real instrument's readings."""

import torch
from torch import Tensor

from unrolled.training.random_instruments.drawing import Random, log_uniform

_LARGEST_OUTLIER = 8.0  # noise deviations; a filter sets larger ones aside, so that they arrive as missing readings


def with_bad_readings(y: Tensor, noise_var: Tensor, random: Random) -> Tensor:
    """Readings `(B, T, M)` of which a few may be outliers, and a few missing."""
    if random.random() < 0.3:
        hit = random.random(y.shape) < log_uniform(1e-4, 5e-3, random)
        sizes = torch.from_numpy(hit * random.uniform(-_LARGEST_OUTLIER, _LARGEST_OUTLIER, y.shape)).to(noise_var)
        y = y + sizes * noise_var.sqrt()[:, None, None]
    if random.random() < 0.3:
        missing = random.random(y.shape) < log_uniform(1e-3, 0.05, random)
        y = y.masked_fill(torch.from_numpy(missing), torch.nan)
    return y
