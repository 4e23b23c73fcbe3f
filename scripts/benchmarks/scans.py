"""Scanner files through `sparse-kf track` with no flags: `python scripts/benchmarks/scans.py DATA [FLAG ...]`.

It needs BART and ismrmrd-tools, whose images are the references. Further flags go to `track`.
"""

import contextlib
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from torch_sparse_kf.cli import main
from torch_sparse_kf.data import generated_scene


def shell(*commands: str) -> None:
    for command in commands:
        subprocess.run(command.split(), check=True, capture_output=True)


def tracked(arguments: str) -> np.ndarray:
    with contextlib.redirect_stdout(None):
        if status := main(["track", *arguments.split(), "-o", "x.npy", *sys.argv[2:]]):
            sys.exit(status)
    return np.load("x.npy")


def correlation(estimate: np.ndarray, reference: np.ndarray | str) -> str:
    if isinstance(reference, str):
        reference = np.fromfile(f"{reference}.cfl", np.complex64).reshape(estimate.shape[1:], order="F")
    each = [np.corrcoef(abs(x).ravel().astype(float), abs(reference).ravel().astype(float))[0, 1] for x in estimate]
    return f"{each[0]:.4f}" if len(each) == 1 else f"{min(each):.4f} to {max(each):.4f}"


def brain(data: Path) -> None:
    for suffix in (".cfl", ".hdr"):
        Path("brain" + suffix).symlink_to(data / "mri" / f"brain_raw{suffix}")
    shell("bart ecalib -m1 brain maps", "bart pics -S -l1 -r0.005 brain maps l1", "bart pics -S brain maps plain")
    x = tracked("brain.cfl")
    print(f"brain: {correlation(x, 'l1')} with pics -l1, {correlation(x, 'plain')} with pics unregularised")
    shell("bart scale 1e-20 brain faint")
    difference = np.linalg.norm(1e20 * tracked("faint.cfl").astype(complex) - x) / np.linalg.norm(x.astype(complex))
    print(f"brain times 1e-20: differs by {difference:.1e}")


def phantoms() -> None:
    shell("ismrmrd_generate_cartesian_shepp_logan -a 2 -r 3 -w 24 -C -o scan.h5")
    with h5py.File("scan.h5") as file:
        print(f"ISMRMRD: {correlation(tracked('scan.h5'), file['dataset/phantom'][0]['real'])} with its phantom")
    shell("bart traj -r -x 128 -y 51 wide", "bart scale 0.5 wide t", "bart phantom -k -s 8 -t t k")
    shell("bart phantom -k -s 8 -x 64 grid", "bart fft -i 3 grid coils", "bart rss 8 coils full")
    print(f"radial: {correlation(tracked('k.cfl --trajectory t.cfl'), 'full')} with the full Cartesian scan")


def memory() -> None:
    """Each run has its own process. The peak is over all so far, so the shorter run comes first."""
    command = f"{sys.executable} -m torch_sparse_kf.cli"
    np.save("clip.npy", generated_scene(12, (256, 256)).numpy())
    main(["measure", "clip.npy", "-o", "m.npz", "--operator", "cartesian-mri", "--option", "coils=32"])
    for frames in (6, 12):
        np.savez("k.npz", kspace=np.load("m.npz")["y"][:frames])
        shell(" ".join([command, "track k.npz -o x.npy --virtual-coils 32", *sys.argv[2:]]))
        print(f"256x256, 32 coils, {frames} frames: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10} MiB")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        brain(folder)
        phantoms()
        memory()
