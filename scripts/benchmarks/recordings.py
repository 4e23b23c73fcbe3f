"""Every real recording, tracked with the defaults, beside its field's tool. The scans need BART."""

import argparse
import contextlib
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from protocols import real_cameras, real_scans

SAMPLES, PIXELS = "error on hidden samples", "error on hidden pixels"
CASES = {  # the case, its figure, how to print that, and the tool
    "skyra": (real_scans.skyra, SAMPLES, "{:.1f} dB", "BART pics"),
    "brain": (real_scans.brain, SAMPLES, "{:.1f} dB", "BART pics"),
    "radial-heart": (real_scans.radial_heart, SAMPLES, "{:.1f} dB", "BART pics"),
    "radial-heart-spokes": (
        lambda data: real_scans.radial_heart(data, True),
        "error on hidden spokes",
        "{:.1f} dB",
        "BART pics",
    ),
    "radial-phantom": (real_scans.radial_phantom, "correlation, flicker", "{0[0]:.3f}, {0[1]:.1f} %", "BART rtnlinv"),
    "wheel": (real_cameras.wheel, PIXELS, "{:.2f} %", "GAP-TV"),
    "hand": (real_cameras.hand, PIXELS, "{:.2f} %", "GAP-TV"),
    "lensless": (real_cameras.lensless, PIXELS, "{:.3f} %", "non-negative FISTA"),
}


def save_pictures(path, pictures):
    """The tool's above ours."""
    scaled = [np.asarray(picture) / np.percentile(picture, 99.5) for picture in pictures]
    Image.fromarray(np.uint8(255 * np.vstack(scaled).clip(0, 1))).save(path)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--pictures", type=Path, help="a folder for each case's two pictures")
    parser.add_argument("--snapshot-weights", help="a checkpoint to try in place of learned-snapshot")
    arguments = parser.parse_args(argv)
    real_cameras.FLAGS[:] = ["--checkpoint", arguments.snapshot_weights] if arguments.snapshot_weights else []
    print("| Recording | Figure | Tool | The tool's | Ours |")
    for name in arguments.cases:
        run, figure, form, tool = CASES[name]
        with torch.no_grad(), contextlib.redirect_stdout(None):
            figures, pictures = zip(*run(arguments.data), strict=True)
        print("|", " | ".join([name, figure, tool, *map(form.format, figures)]), "|", flush=True)
        if arguments.pictures:
            arguments.pictures.mkdir(parents=True, exist_ok=True)
            save_pictures(arguments.pictures / f"{name}.png", pictures)


if __name__ == "__main__":
    main()
