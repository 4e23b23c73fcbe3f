"""The error over the error bars of each filter, while it is measured and over a gap of five frames."""

import argparse
import math
import warnings
from pathlib import Path

import torch

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.data import drifting_support, moving_targets, read_clip, sparse_innovations
from torch_sparse_kf.operators import Noiselet

FILTERS = ("kalman", "l1-kalman", "sparse-kalman", "hb-kalman", "sbl-df", "kf-cs", "spike-slab", "dcs-amp")
SETTLING, MEASURED, GAP = 8, 20, 5  # frames


def spreads(filter, x, y, A):
    y = y.index_fill(1, torch.arange(MEASURED, MEASURED + GAP), math.nan)
    track = Tracker(filter)(y, A, record=["std"])
    parts = slice(SETTLING, MEASURED), slice(MEASURED, None)
    return "{:.2f}, {:.2f}".format(*((track.x - x)[:, part].norm() / track.std[:, part].norm() for part in parts))


def on_vectors(name, scene, told):
    noise_var = (scene.y - (scene.A @ scene.x[..., None])[..., 0]).var().item()
    known = {"noise_var": noise_var, "dynamics": scene.dynamics} if told else {}
    return spreads(make_filter(name, scene.x.shape[2:], **known), scene.x, scene.y, scene.A)


def on_video(name, clip, side):
    """Four pieces of the clip, each cut to the middle `side` pixels."""
    margin, A = (clip.shape[-1] - side) // 2, Noiselet((side, side))
    x = clip.unflatten(0, (-1, MEASURED + GAP))[..., margin : margin + side, margin : margin + side]
    y = torch.stack([A.at(t)(frames) for t, frames in enumerate(x.unbind(1))], 1)
    noise = 0.01 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return spreads(make_filter(name, A.in_shape), x, y + noise, A)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--filters", default=",".join([*FILTERS, "rwl1-df", "learned-camera"]))
    parser.add_argument("--untold", action="store_true", help="give no noise variance and no dynamics")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    size = {"frames": MEASURED + GAP, "batch": 2, "seed": arguments.seed}
    scenes = moving_targets(**size), drifting_support(**size), sparse_innovations(**size, noise_share=1e-3)
    clip = read_clip(arguments.data / "test/foreman_qcif.264", frames=4 * (MEASURED + GAP), shrink=2, crop=64)
    print("| Filter | Moving targets | Drifting support | Sparse changes | Foreman |")
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        for name in arguments.filters.split(","):
            is_imager = name.startswith("learned")
            cells = ["" if is_imager else on_vectors(name, scene, not arguments.untold) for scene in scenes]
            print(f"| `{name}` |", " | ".join([*cells, on_video(name, clip, 64 if is_imager else 16)]), "|", flush=True)


if __name__ == "__main__":
    main()
