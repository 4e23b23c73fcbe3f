"""The versioned .npz of `sparse-kf measure`: the readings, and the plain data that rebuilds their operator."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_sparse_kf._checks import check_shape
from torch_sparse_kf._files import PathLike, atomic_output
from torch_sparse_kf.data.acquisition import Acquisition, Step
from torch_sparse_kf.data.arrays.stored import arrays_in, frame_source, pick, write_npz
from torch_sparse_kf.data.clips.clip import Clip
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, check_frame_size, frame_time, parsing
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.migrations import migrate_measurement_fields

KEYS = ("version", "operator", "redraw")
_VERSION = 2
_OWN_KEYS = ("operator", "rate", "noise_var", "seed", "redraw")  # the other fields of `Sensing` share one, as JSON
_KIND = "a file of `sparse-kf measure`"


def save_measurements(
    path: PathLike, clip: Clip, sensing: Sensing, *, watch: Callable[[], object] | None = None
) -> None:
    """Measure a clip step by step, and write `y` with what rebuilds the operator. The clip is not stored.

    Args:
        path: An .npz file.
        clip: What to measure.
        sensing: How to measure it.
        watch: Called after each step.

    Examples:
        >>> folder = getfixture("tmp_path")
        >>> np.save(folder / "clip.npy", np.ones((3, 8, 8)))
        >>> save_measurements(folder / "m.npz", Clip(folder / "clip.npy"), Sensing(rate=0.5))
        >>> np.load(folder / "m.npz")["y"].shape
        (3, 32)
    """
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"a measurement file must end in .npz, got {path}")
    if not isinstance(sensing.operator, str | None):
        raise ValueError("a measurement file holds its operator by name; give it one with register_instrument")
    sensing = sensing.settled(clip.shape, clip.levels)

    def rows() -> Iterator[np.ndarray]:
        for _, y, _ in sensing.recorded(clip):
            yield (y if clip.colour else y[0]).numpy()
            if watch is not None:
                watch()

    settings = dataclasses.asdict(sensing)
    fields: dict[str, Any] = {name: settings.pop(name) for name in _OWN_KEYS} | {
        "version": _VERSION,
        "sensing": json.dumps(settings),
        "shape": clip.shape,
        "real": not clip.is_complex,
        "colour": clip.colour,
        "bits": clip.bits or 0,
        "levels": clip.levels,
        "fps": clip.fps,
    }
    if frame_time(clip.fps) and clip.fps == DEFAULT_FPS:  # the clip's own rate, which equals the assumed one
        fields["timed"] = True
    if clip.geometry:
        fields["geometry"] = json.dumps(dataclasses.astuple(clip.geometry))
    with atomic_output(path) as temporary:
        write_npz(temporary, "y", rows(), fields)


def read_simulated(path: Path) -> Acquisition:
    arrays = arrays_in(path)
    with parsing(path, _KIND):
        version = int(arrays["version"].read())
    if not 1 <= version <= _VERSION:
        raise ValueError(f"{path} has measurement format {version}, not {_VERSION}; upgrade torch-sparse-kf to read it")
    with parsing(path, f"{_KIND} in format {version}"):
        fields = {name: array.read().tolist() for name, array in arrays.items() if math.prod(array.shape) <= 2}
        fields = migrate_measurement_fields(fields)
        basics = {name: fields[name] for name in _OWN_KEYS}
        sensing = Sensing(**basics, **json.loads(fields["sensing"]))
        shape, (black, white) = check_shape("shape", fields["shape"]), fields["levels"]
        colour, real, fps = fields["colour"], fields["real"], fields["fps"]
        fps = DEFAULT_FPS if fps == DEFAULT_FPS and not fields.get("timed") else fps
        geometry = Geometry.of(*json.loads(fields["geometry"])) if "geometry" in fields else None
    check_frame_size(path, shape)
    y, A = pick(path, arrays, ["y"], "y", "--y-key"), sensing.build(shape)
    reading = (2, *A.out_shape) if sensing.pairs else A.out_shape
    if y.shape[1:] != (stored := (3, *reading) if colour else reading):
        raise ValueError(f"{y.label} must have frames of shape {stored} to fit its operator, got {y.shape}")

    length, rows = frame_source(y, len(stored), time_axis=0)

    def steps() -> Iterator[Step]:
        return (sensing.for_filter(row.reshape(-1, *reading), A.at(t), real=real) for t, row in enumerate(rows()))

    return Acquisition(
        steps=steps,
        length=length,
        shape=A.in_shape,
        colour=colour,
        sensing=sensing,
        noise_var=sensing.entry_noise_var(real=real),
        levels=sensing.truth_levels((black, white)),
        fps=fps,
        geometry=geometry,
    )
