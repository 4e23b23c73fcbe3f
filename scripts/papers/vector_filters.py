"""Each filter for vectors, with its defaults and the noise variance, on the three papers' models of a sparse vector."""

from torch_sparse_kf import filter_names
from torch_sparse_kf.data import Scene
from torch_sparse_kf.evaluation import compare

FRAMES, BATCH = 40, 4
SCENES = "moving-targets", "drifting-support", "sparse-innovations"
LEFT_OUT = "auto", "zero-filling", "view-sharing", "tv-window", "rwl1-df-motion"

if __name__ == "__main__":
    scenes = [Scene(name, frames=FRAMES, batch=BATCH) for name in SCENES]
    names = [name for name in filter_names() if name not in LEFT_OUT and "learned" not in name]
    print(compare(names, scenes, burn_in=FRAMES // 2, progress=True))
