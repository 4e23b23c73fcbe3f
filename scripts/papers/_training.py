"""A plain training loop on a budget of CPU time or of steps, so that rivals can be given the same."""

import copy
import itertools
import math
import time

import torch

WARM_UP_STEPS = 10
DECAY_SHARE = 0.7
SNAPSHOT_EVERY = 20
BLOW_UP = 5.0  # a rise of the loss, which is the logarithm of an error


def fit(model, loss, lr, *, seconds=None, steps=None, paces=None):
    """Adam on `loss()`, with a rate that warms up and falls to zero. Returns the steps and CPU seconds spent.

    `paces` maps a part of some parameters' names to a factor on their rate. A run that blows up goes back to its last
    snapshot and on at half the rate.
    """
    trained = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
    groups = {}
    for name, parameter in trained.items():
        groups.setdefault(next((pace for part, pace in (paces or {}).items() if part in name), 1), []).append(parameter)
    optimiser = torch.optim.Adam([{"params": group, "pace": pace} for pace, group in groups.items()], fused=True)
    began, snapshot, level = time.process_time(), copy.deepcopy(model.state_dict()), math.inf
    for step in itertools.count():
        spent = time.process_time() - began
        progress = step / steps if seconds is None else spent / seconds
        if progress >= 1:
            return step, spent
        for group in optimiser.param_groups:
            group["lr"] = lr * group["pace"] * min(1, (step + 1) / WARM_UP_STEPS, (1 - progress) / DECAY_SHARE)
        optimiser.zero_grad()
        (value := loss()).backward()
        if not (torch.nn.utils.clip_grad_norm_(trained.values(), 1.0).isfinite() and value < level + BLOW_UP):
            model.load_state_dict(snapshot)
            optimiser.state.clear()
            lr /= 2
            continue
        if step % SNAPSHOT_EVERY == 0:
            snapshot, level = copy.deepcopy(model.state_dict()), value.item()
        optimiser.step()
