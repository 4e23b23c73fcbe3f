"""Files of arbitrary shapes either open and stream to their end, or are refused in the library's own words."""

import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torch_sparse_kf.data import load_measurements

SEEDED = settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
SIZE = st.sampled_from([1, 2, 4, 8])
SHAPE = st.lists(st.sampled_from([8, 8, 8, 4, 2, 1, 16, 0]), max_size=5).map(tuple)
ARRAY = st.tuples(SHAPE, st.sampled_from(["complex", "real", "boolean", "zero", "gaps"]))
DIMS = st.dictionaries(st.sampled_from([0, 1, 2, 3, 4, 10, 13, 15]), SIZE, max_size=5)
WORD = st.integers(-2, 10**20).map(str) | st.text(max_size=4) | st.sampled_from(["# Dimensions", "\n", "1", "4"])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def some(required=None, **optional):
    return st.fixed_dictionaries(required or {}, optional=optional)


def values(shape, kind):
    real, imaginary = np.random.default_rng(0).normal(0, 5, (2, *shape))
    gaps = np.where(real > 5, np.nan, real) + 0j
    return {"complex": real + 1j * imaginary, "real": real, "boolean": real > 0, "zero": 0j * real, "gaps": gaps}[kind]


def open_or_refuse(path, **options):
    try:
        with warnings.catch_warnings(action="ignore"):
            acquisition = load_measurements(path, **options)
            fits = [y[0].numel() == A.out_size and A.in_shape == acquisition.shape for y, A in acquisition]
    except (ValueError, MemoryError) as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        if "torch_sparse_kf" not in origin.filename or not origin.line.startswith("raise"):
            raise
    else:
        assert fits == [True] * acquisition.length


def save_cfl(name, dims, kind):
    stored = values([dims.get(dim, 1) for dim in range(16)], kind).astype(np.complex64)
    stored[2:] *= name != "trajectory"
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, stored.shape))}")
    Path(f"{name}.cfl").write_bytes(stored.tobytes("F"))
    return f"{name}.cfl"


@pytest.mark.slow
@SEEDED
@given(st.lists(WORD, max_size=20), st.binary(max_size=20))
def test_any_header(words, tail):
    Path("k.hdr").write_bytes(f"# Dimensions\n{' '.join(words)}".encode(errors="replace") + tail)
    Path("k.cfl").write_bytes(bytes(range(128)))
    open_or_refuse("k.cfl")


@pytest.mark.slow
@SEEDED
@given(
    DIMS,
    st.sampled_from(["complex", "gaps"]),
    some(maps=DIMS, trajectory=st.just({0: 3}), spokes=SIZE, shape=st.tuples(SIZE, SIZE), virtual_coils=SIZE),
)
def test_any_dimensions(dims, kind, options):
    if "trajectory" in options:
        dims = dims | {0: 1}
        options["trajectory"] = save_cfl("trajectory", {0: 3, 1: dims.get(1, 1), 2: dims.get(2, 1)}, "real")
    if "maps" in options:
        options["maps"] = save_cfl("maps", options["maps"], "complex")
    open_or_refuse(save_cfl("k", dims, kind), **options)


CAMERA = {"shape": st.tuples(SIZE, SIZE), "pairs": st.just("halves"), "photons": st.just(True)}
KSPACE = {"kspace": st.tuples(SHAPE, st.sampled_from(["complex", "complex", "gaps", "real"]))}
PATH = st.tuples(SHAPE.map(lambda shape: (*shape[:3], 2)), st.just("real"))
NAMED = {"operator": st.sampled_from(["hadamard", "wavelet", "snapshot", "radial-mri"])}
FILES = {
    "matrices": (some({"y": ARRAY, "A": ARRAY}), some(operator=st.just("blocks"), order=st.just("column"), **CAMERA)),
    "named": (some({"y": ARRAY}), some(NAMED, options=st.just({"levels": 1}), **CAMERA)),
    "grids": (
        some(KSPACE, mask=st.tuples(SHAPE, st.just("boolean")), maps=ARRAY, noise=ARRAY),
        some(axes=st.sampled_from(["hw", "hwc", "thw", "htw", "tchw", "hwct", "tschw"]), centred=st.just("both")),
    ),
    "trajectories": (
        some(KSPACE | {"trajectory": PATH}, maps=ARRAY),
        some(axes=st.sampled_from(["m", "rm", "crm", "tcm", "mrct"]), spokes=SIZE),
    ),
    "snapshots": (some({"meas": ARRAY, "mask": ARRAY}), some()),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILES)
@SEEDED
@given(st.data())
def test_any_arrays(kind, data):
    arrays, options = map(data.draw, FILES[kind])
    np.savez("own.npz", **{name: values(*array) for name, array in arrays.items()})
    open_or_refuse("own.npz", **options)


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"y": np.ones((8, 8, 8)), "A": 1.0}, {"operator": "blocks"}),
        ({"y": 1.0}, {"operator": "wavelet", "shape": (8, 4)}),
        ({"kspace": 1j}, {}),
        ({"kspace": np.ones(2, complex)}, {}),
    ],
)
def test_arrays_with_too_few_axes(arrays, options):
    np.savez("own.npz", **arrays)
    with pytest.raises(ValueError, match="must|do not fit"):
        load_measurements("own.npz", **options)
