"""The units of a stored trajectory, and trajectories for readouts that store none."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.arrays.cfl import Cfl
from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, arrays_in
from torch_sparse_kf.data.arrays.variables import variable
from torch_sparse_kf.data.parsing import existing
from torch_sparse_kf.data.scans.mrd.header import Encoding
from torch_sparse_kf.data.scans.mrd.messages import Readout
from torch_sparse_kf.data.scans.mrd.readouts import Readouts

_GOLDEN = (1 + math.sqrt(5)) / 2
_TURNS = {"golden-angle": math.pi / _GOLDEN} | {
    f"tiny-golden-angle-{n}": math.pi / (_GOLDEN + n - 1) for n in range(2, 21)
}
_SWEEPS = {"uniform-180": math.pi, "uniform-360": 2 * math.pi}
ORDERS = "golden-angle, tiny-golden-angle-N, uniform-180 or uniform-360"
_SLACK = 1.05  # measured trajectories overshoot a little
_ROUND = 0.85


def units_of(path: np.ndarray, encoding: Encoding) -> tuple[np.ndarray, str]:
    """The factors `(2,)` that turn `path` `(..., 2)` into cycles per field of view of the image, and the unit's name.

    The format leaves that open. Of the units in use, this takes the one that fills most of k-space without leaving it.
    """
    matrix, field = np.array(encoding.recon.matrix[:2], float), np.array(encoding.recon.field[:2])
    reach, wider = np.abs(path).reshape(-1, 2).max(0), np.array([oversampling(encoding, axis) for axis in (0, 1)])
    # A round trajectory has one unit along both axes, although its header may oversample only the readout.
    wider = (
        np.full(2, wider[1]) if reach[0] / matrix[0] > _ROUND * reach[1] / matrix[1] or wider[0] == wider[1] else wider
    )
    units = {"cycles per field of view": np.ones(2), "cycles per encoded field of view": 1 / wider}
    units |= {"cycles a pixel": matrix, "radians a pixel": matrix / (2 * math.pi)}
    units |= {"1/m": field / 1000, "radians a metre": field / (2000 * math.pi)} if field.all() else {}
    filled = {name: (reach * factors / (matrix / 2)).max() for name, factors in units.items()}
    # Detail that is somewhat finer than the image's is likelier than a unit that leaves k-space half empty.
    name = min(filled, key=lambda name: round(abs(math.log(filled[name] or 1)) * (1 + (filled[name] > _SLACK)), 6))
    return units[name], name


def oversampling(encoding: Encoding, axis: int) -> float:
    """The encoded field of view over the image's. Some headers show it only in the fields or the matrices."""
    encoded, recon = encoding.encoded, encoding.recon
    if 0 < recon.field[axis] < encoded.field[axis]:
        return encoded.field[axis] / recon.field[axis]
    return max(encoded.matrix[axis] / recon.matrix[axis], 1)


def give_trajectory(raw: Readouts, imaging: np.ndarray, given: PathLike) -> None:
    """Make the readouts lie along a named order of spokes, or along the trajectory in a file."""
    rows, count = np.flatnonzero(imaging), np.zeros(len(imaging), int)
    for place in np.unique(raw.heads["slice"][rows]):
        own = np.concatenate(raw.frames(imaging & (raw.heads["slice"] == place)))
        count[own] = np.arange(len(own))
    places = (_spokes if str(given) in _TURNS | _SWEEPS else _stored)(raw, rows, count, given)
    fetch = raw.fetch

    def placed(some: np.ndarray) -> Iterator[Readout]:
        for row, readout in zip(some, fetch(some), strict=True):
            yield readout._replace(trajectory=places(row)[:, ::-1]) if imaging[row] else readout

    raw.fetch, raw.heads["trajectory_dimensions"][rows] = placed, 2


def _spokes(raw: Readouts, rows: np.ndarray, count: np.ndarray, given: PathLike) -> Callable[[int], np.ndarray]:
    """The first spoke runs along the readout's direction, and later ones turn towards the phase direction."""
    lines, edge = raw.heads["kspace_encode_step_1"], np.array(raw.encoding(rows[0]).recon.matrix[:2]) / 2
    angles = (
        count * _TURNS[str(given)] if str(given) in _TURNS else lines * _SWEEPS[str(given)] / (lines[rows].max() + 1)
    )

    def spoke(row: int) -> np.ndarray:
        samples = raw.head("number_of_samples", row)
        centre = raw.head("center_sample", row) or samples // 2
        radii = (np.arange(samples) - centre) / max(centre, samples - centre, 1)
        return radii[:, None] * edge * (math.sin(angles[row]), math.cos(angles[row]))

    return spoke


def _stored(raw: Readouts, rows: np.ndarray, count: np.ndarray, given: PathLike) -> Callable[[int], np.ndarray]:
    """Its readouts are used in turn, and again from the first when they run out."""
    if (path := Path(given)).suffix.lower() in ARRAY_SUFFIXES:
        places = variable(existing(path), arrays_in(path), None, "trajectory", "the key `trajectory`").read()
    elif path.with_suffix(".hdr").exists():
        places = Cfl.open(path).read({}).real.T.reshape(-1, 3)
    else:
        raise FileNotFoundError(f"--trajectory {given} is no array file, and none of the spoke orders {ORDERS}")
    samples = np.unique(raw.heads["number_of_samples"][rows])
    if (
        np.iscomplexobj(places)
        or places.shape[-1] not in (2, 3)
        or len(samples) > 1
        or not samples[0]
        or places[..., 0].size % samples[0]
    ):
        raise ValueError(
            f"the trajectory {given} {places.shape} does not fit {raw.label}: expected (readouts, {samples[0]}, 2)"
        )
    readouts = places[..., :2].reshape(-1, samples[0], 2)
    return lambda row: readouts[count[row] % len(readouts)]
