"""Weights that were stored under the keys of an earlier release."""

import functools
import re
from typing import Any

from torch import nn

_RENAMED = {
    r"^doubt\.": "uncertainty.",
    r"^hindsight\.": "smoother_gain.",
    r"\.revisit\.": ".previous_frame.",
    r"\.read\.": ".conv_in.",
    r"\.think\.": ".conv_mid.",
    r"\.write\.": ".conv_out.",
}
IN_STAGE_NETWORK = {
    r"^(stages\.\d+)\.widen\.": r"\1.network.coarse.",
    r"^(stages\.\d+)\.conv_mid\.": r"\1.network.conv_mid.",
}


def accept_released_keys(module: nn.Module, further: dict[str, str] | None = None) -> None:
    """Let `load_state_dict` take the old keys too."""
    module.register_load_state_dict_pre_hook(functools.partial(_rename, _RENAMED | (further or {})))


def _rename(patterns: dict[str, str], module: nn.Module, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    known = module.state_dict().keys()
    for stored in [key for key in weights if key.startswith(prefix) and key.removeprefix(prefix) not in known]:
        key = stored.removeprefix(prefix)
        for old, new in patterns.items():
            key = re.sub(old, new, key)
        if key in known:
            weights[prefix + key] = weights.pop(stored)
