import inspect
import json
import re
from pathlib import Path

import public_api
import pytest
import torch

import torch_sparse_kf.data as data
from torch_sparse_kf import make_filter
from torch_sparse_kf.cli.arguments import build_parser

RELEASES = sorted((Path(__file__).parent / "fixtures" / "api").iterdir())
RELEASED_FILTERS = """zero-filling bpdn rwl1 bpdn-df rwl1-df rwl1-df-motion wl1p modcs dcs-amp kalman l1-kalman
homotopy-kalman hb-kalman sbl-df kf-cs spike-slab learned learned-fast"""


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_that_was_released_is_broken(release):
    assert list(public_api.breaks(json.loads(release.read_text()), public_api.listing())) == []


def test_the_released_names_of_filters_and_operators_are_still_taken():
    parser = build_parser()
    for name in RELEASED_FILTERS.split():
        make_filter(name, (8, 8))
        assert parser.parse_args(["track", "m.npz", "-o", "x.npy", "--filter", name]).filter == name
    for name in ("noiselet", "scrambled", "pixel-mask", "fourier", "gaussian"):
        assert parser.parse_args(["measure", "x.npy", "-o", "m.npz", "--operator", name]).operator == name


def released(a, b=1, *, c=2): ...


@pytest.mark.parametrize(
    ("now", "causes"),
    [
        (lambda a, b=1, d=0, c=2, *, e=3: 0, []),
        (lambda a, *, c=2: 0, ["f: b is gone"]),
        (lambda a, *, b=1, c=2: 0, ["f: b has moved"]),
        (lambda a, b=1, *, c=3: 0, ["f: the default of c has changed"]),
        (lambda a, b=1, *, c=2, d: 0, ["f: d is new and required"]),
    ],
)
def test_each_kind_of_break_is_found(now, causes, monkeypatch):
    monkeypatch.setattr(public_api, "is_ours", lambda thing: True)
    old, new = ({"names": {"f": public_api.arguments(each)}, "flags": {}} for each in (released, now))
    assert list(public_api.breaks(old, new)) == causes
    old["flags"]["track --lag"] = [False, "0", []]
    assert list(public_api.breaks(old, new))[len(causes) :] == ["track --lag is gone"]


def test_every_public_name_documents_its_arguments():
    undocumented = []
    for name, thing in public_api.public_objects():
        if name.rpartition(".")[0] not in public_api.PACKAGES + public_api.MODULES or ".extend." in name:
            continue
        owners = filter(public_api.is_ours, thing.__mro__) if inspect.isclass(thing) else [thing]
        is_record = hasattr(thing, "__dataclass_fields__")
        text = "\n".join(owner.__doc__ or "" for owner in owners) if is_record else thing.__doc__ or ""
        if thing is data.load_measurements:  # each kind of recording documents its own
            text += data.ArrayOptions.__doc__ + data.CameraOptions.__doc__ + data.ScanOptions.__doc__
        takes_none = getattr(thing, "__init__", None) is torch.nn.Module.__init__ or hasattr(thing, "_is_protocol")
        for argument, _, _ in () if takes_none else public_api.arguments(thing) or ():
            if not re.search(rf"^\s+\**{argument}:", text, re.MULTILINE):
                undocumented.append(f"{name}({argument})")
    assert undocumented == []
