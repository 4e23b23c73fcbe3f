"""`sparse-kf measure`."""

import math
from argparse import Namespace

from torch_sparse_kf._checks import counted
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.cli.arguments import given
from torch_sparse_kf.data import Clip, Sensing, load_measurements, save_measurements
from torch_sparse_kf.running.settings import check_outputs


def run(flags: Namespace) -> None:
    check_outputs([flags.output], [flags.clip])
    clip = Clip(flags.clip, **given(flags, Clip))
    sensing = Sensing(**given(flags, Sensing)).settled(clip.shape, clip.levels)
    A = sensing.build(clip.shape)
    each = A.in_size // math.prod(clip.shape)
    with progress_bar("Measuring", clip.length and clip.length // each) as advance:
        save_measurements(flags.output, clip, sensing, watch=advance)

    frames, (height, width) = each * load_measurements(flags.output).counted(), clip.shape
    kind = "complex" if clip.is_complex else "colour" if clip.colour else "grey"
    units = f"{clip.bits}-bit samples scaled to [-1, 1]" if clip.bits else "in their own units"
    print(f"Read {counted(frames, f'{kind} frame')}, {height} high and {width} wide, {units}.")
    rate = f", rate {sensing.rate:g}" * (not sensing.options.keys() & {"rows", "subframes", "spokes", "pattern"})
    print(f"Wrote {flags.output}: {sensing}{rate}{f', {each} frames a step' * (each > 1)}.")
