"""The only module that knows an older format or an older key. Each function gives today's form."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import Any

from torch_sparse_kf.operators.base import Operator

_GUARD_FIELDS = {
    "outliers": "outliers",
    "prediction_gain": "prediction_gain",
    "innovation_power": "innovation_power",
    "operator_power": "column_power",
}
_PLAIN_STEPS = {"denoising": False, "first_frame": False}
_L1_NAMES = ("bpdn", "rwl1", "bpdn-df", "rwl1-df", "rwl1-df-motion", "wl1p", "modcs")
STATE_WRITERS = {
    "L1State": "rwl1-df",
    "TVState": "tv-window",
    "KalmanState": "kalman",
    "HBKalmanState": "hb-kalman",
    "WindowState": "homotopy-kalman",
    "SpikeSlabState": "spike-slab",
    "DCSAMPState": "dcs-amp",
    "SparseKalmanState": "sparse-kalman",
    "SharingState": "view-sharing",
    "SBLDFState": "sbl-df",
    "KFCSState": "kf-cs",
}
"""For a state that does not name its filter, by its class. `rwl1-df` was the default for many files."""
_RENAMED_WEIGHTS = {
    r"\bdoubt\.": "uncertainty.",
    r"\bhindsight\.": "smoother_gain.",
    r"\.revisit\.": ".previous_frame.",
    r"\.read\.": ".conv_in.",
    r"\.think\.": ".conv_mid.",
    r"\.write\.": ".conv_out.",
    r"(\bstages\.\d+)\.widen\.": r"\1.network.coarse.",
    r"(\bstages\.\d+)\.conv_mid\.": r"\1.network.conv_mid.",
}


def state_fields(version: int, fields: dict[str, Any]) -> dict[str, Any]:
    """Up to format 3, what a guard notes stood among the filter's own fields, and heavy tails shared its `outliers`."""
    if version > 3:
        return fields
    guard = {new: fields.get(old) for old, new in _GUARD_FIELDS.items()}
    own = {name: field for name, field in fields.items() if name not in _GUARD_FIELDS}
    if own.get("refused") is not None:
        own["down_weighted"] = guard["outliers"]
    return own | {"guard": None if guard["prediction_gain"] is None else guard}


def state_tag(version: int, tag: str, known: list[str]) -> str:
    """Format 1 names a state's class without its package. There the library's own class comes first."""
    if version > 1:
        return tag
    matches = [each for each in known if each.rpartition(".")[2] == tag]
    return min(matches, key=lambda each: not each.startswith(("torch_sparse_kf.", "unrolled.")), default=tag)


def state_for(filter: Any, version: int, state: Any) -> Any:
    """Format 1 holds the coefficients of a padded basis. Where the filter stretches the image, they are found anew."""
    shape, is_named = tuple(state.x.shape[1:]), getattr(getattr(filter, "basis", None), "transform", ...) is None
    if version > 1 or not (state.frame and is_named and filter.basis(shape).is_stretched):
        return state
    sizes = Operator(shape, getattr(state, "y", state.x).shape[-1])  # only a window's state depends on the rows
    return filter.start(state.x, sizes).replace(frame=state.frame, memory=state.memory)


def _arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """Those of one of the library's filters, under today's names. What `plain` implied is left to the caller."""
    renamed = {"error_features" if key == "clues" else key: each for key, each in stored.items() if key != "plain"}
    if renamed.get("penalty") in ("l1", "l2") and renamed.pop("penalty") == "l1":
        renamed["distance"] = "l1"
    return renamed


def tuning(version: int, name: str, entry: dict[str, Any]) -> dict[str, Any]:
    """In format 1, gains without `denoising` are the first release's, and a given `lam` switched other steps off."""
    if version > 1:
        return entry
    arguments, implied = entry.get("arguments", {}), dict[str, Any]()
    if name in _L1_NAMES:
        has_lam = arguments.get("lam") is not None
        if has_lam or arguments.get("plain", not entry.get("denoising")):
            steps = {"part": "torch_sparse_kf.ImageSteps", "arguments": _PLAIN_STEPS}
            implied = {"robust": False, "image_steps": steps, "balance": not has_lam}
        arguments = _arguments(arguments)
    elif any(arguments.get(key) is not None for key in ("spatial", "temporal", "process_var", "initial_var")):
        implied = {"robust": False}
    return {key: each for key, each in entry.items() if key != "denoising"} | {"arguments": implied | arguments}


def checkpoint(header: dict[str, Any]) -> dict[str, Any]:
    """A header, or its run's recipe, with the library's arguments under today's names. A user's model is left alone."""
    options = header["options"]
    if header["version"] < 3 and header["model"] == "imager":
        options = _arguments(options)
    elif header["version"] < 3 and header["model"] == "parts" and ":" not in options["filter"]["part"]:
        options = {"filter": options["filter"] | {"arguments": _arguments(options["filter"]["arguments"])}}
    return header | {"options": options}


def weights(stored: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Under the `known` keys of today's modules."""

    def renamed(key: str) -> str:
        for old, new in _RENAMED_WEIGHTS.items():
            key = key if key in known else re.sub(old, new, key)
        return key

    return {renamed(key): tensor for key, tensor in stored.items()}


def restore_implied_settings(filter: Any, header: Mapping[str, Any]) -> None:
    """Up to format 2, a filter's class, solver and given constants decided on its guard, passes and image steps."""
    if header["version"] > 2:
        return
    for part in filter.modules():  # their spectral radius was not yet bounded
        if "LinearDynamics" in {kind.__name__ for kind in type(part).__mro__}:
            part.stable = False
    kinds = {kind.__name__ for kind in type(filter).__mro__}
    if "L1Filter" in kinds:
        is_plain, has_lam = header.get("plain", True), filter.lam.value is not None
        none = dict.fromkeys(("continuation", *_PLAIN_STEPS), False)
        steps = header.get("image_steps", {} if filter.solver is None else none)
        steps = steps | _PLAIN_STEPS if is_plain or has_lam else steps
        filter.image_steps = dataclasses.replace(filter.image_steps, **steps)
        filter.robust, filter.balance = not (is_plain or has_lam), not has_lam
        if filter.image_steps.continuation and filter.solver is not None and "RWL1DF" not in kinds:
            filter.passes = 3
        if is_plain and filter.basis.name in ("wavelet", "dual-tree"):
            filter.basis.name = f"padded-{filter.basis.name}"
    elif "KalmanFilter" in kinds:
        is_given = filter.process_var.value is not None or filter.initial_var.value is not None
        filter.robust = not is_given and getattr(filter, "response", None) is None
    elif "TVWindow" in kinds:
        filter.robust = filter.spatial.value is None and filter.temporal.value is None
    elif kinds & {"HBKalman", "LearnedImager"}:
        filter.robust = getattr(filter, "variant", "robust") == "robust"


def migrate_measurement_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a measurement file in format 2. Format 1 has no `sensing`, which means its defaults."""
    return fields | {"version": 2, "sensing": "{}"} if fields["version"] == 1 else fields


def migrate_results(results: dict[str, Any]) -> dict[str, Any]:
    """The content of a results.json of any version, in today's. Version 1 called the NMSE `rmse`."""
    if results["version"] != 1:
        return results

    def renamed(record: dict[str, Any]) -> dict[str, Any]:
        return {key.replace("rmse", "nmse"): value for key, value in record.items()}

    return results | {"version": 2} | {part: list(map(renamed, results[part])) for part in ("table", "runs")}


def optimizer_state(parameters: Collection[Any], optimizer: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """With a group for each rate. The model's `parameters` used to be in one, or the constants in a second."""
    if "own_lr" in stored["param_groups"][0]:
        return stored
    is_constant = {each: group["constants"] for group in optimizer.param_groups for each in group["params"]}
    order = [each for each in parameters if each in is_constant]
    order = sorted(order, key=is_constant.__getitem__) if len(stored["param_groups"]) > 1 else order
    index = {each: position for position, each in enumerate(order)}
    groups = [group | {"params": [index[each] for each in group["params"]]} for group in optimizer.param_groups]
    return stored | {"param_groups": groups}
