"""Two real compressive cameras, from their published files to pictures. It takes `DATA OUTPUT`."""

import sys
from pathlib import Path

import numpy as np
import scipy.io
from PIL import Image

from torch_sparse_kf.cli import main


def block_imager(folder: Path, scene: str) -> dict[str, np.ndarray]:
    """The 8 x 8 blocks that are lit. The file lists blocks as they were taken, with rows counted from the bottom."""

    def variable(file: str, name: str) -> np.ndarray:
        return scipy.io.loadmat(folder / f"{file}.mat")[name]

    readings, phi = variable(f"{scene}_cs_meas_0_10", "cs_meas_0_10"), variable("phi_0_10_1089", "phi")
    column, row = (variable(name, name)[0] for name in ("x_blk_ind", "y_blk_ind"))
    y = np.full((row.max(), column.max(), len(phi)), np.nan, np.float32)
    y[row.max() - row, column - 1] = readings
    return {"y": y[9:17, 22:30], "A": phi.astype(np.float32)}


def single_pixel_camera(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Its coefficients with PyWavelets' signs, and an ordinary camera's picture."""
    stored = scipy.io.loadmat(folder / "Jaszczak_Haar_4_128x128.mat")
    y = stored["W"].astype(np.float32)
    for side in (8, 16, 32, 64):
        y[:side, side : 2 * side] *= -1
        y[side : 2 * side, :side] *= -1
    return y, stored["F"]


def picture(output: Path, name: str, flags: str, **arrays: np.ndarray) -> np.ndarray:
    np.savez(output / f"{name}.npz", **arrays)
    if status := main(["track", str(output / f"{name}.npz"), "-o", str(output / f"{name}.npy"), *flags.split()]):
        sys.exit(status)
    (x,) = np.load(output / f"{name}.npy")
    black, white = np.percentile(x, [0.5, 99.9])
    Image.fromarray(np.uint8(255 * ((x - black) / (white - black)).clip(0, 1))).save(output / f"{name}.png")
    return x


if __name__ == "__main__":
    captures, output, further = Path(sys.argv[1], "captures"), Path(sys.argv[2]), " ".join(sys.argv[3:])
    output.mkdir(parents=True, exist_ok=True)
    for scene in ("cameraman", "house"):
        picture(output, scene, f"--operator blocks --order column {further}", **block_imager(captures, scene))
    y, photograph = single_pixel_camera(captures)
    x = picture(output, "jaszczak", f"--operator wavelet --option levels=4 {further}", y=y)
    print(f"Correlation with the photograph: {np.corrcoef(x.ravel(), photograph.ravel())[0, 1]:.3f}")
