"""A camera, a scanner and a coded exposure, each through two classical filters and a trained one."""

from matplotlib.figure import Figure

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.data import Sensing, beating_heart, generated_scene
from torch_sparse_kf.evaluation import psnr

shape = (128, 128)
video, heart = generated_scene(16, shape, seed=3), beating_heart(16, shape)
scan, snapshot = Sensing(operator="cartesian-mri", rate=1 / 8), Sensing(operator="snapshot", rate=1 / 8)
rows = {  # each instrument's scene, black level, sensing and filters
    "Camera, rate 0.1": (video, -1, Sensing(rate=0.1), ("bpdn", "rwl1-df", "learned-camera")),
    "MRI, 8 coils, R 8": (heart, 0, scan, ("view-sharing", "tv-window", "learned-mri")),
    "Snapshot of 8 frames": (video, -1, snapshot, ("rwl1-df", "tv-window", "learned-snapshot")),
}


def last_picture(x):
    return (x.abs() if x.is_complex() else x).reshape(-1, *shape)[-1]


figure, errors = Figure((9, 7.2), dpi=90, layout="constrained"), {}
for panels, (caption, (clip, black, sensing, names)) in zip(figure.subplots(3, 4), rows.items(), strict=True):
    sensing = sensing.settled(shape, (black, 1.0))
    steps = list(sensing.simulate(clip))
    pictures = {caption: (truth := last_picture(steps[-1][0]))}
    for name in names:
        step = make_filter(name, steps[0][2].in_shape, noise_var=sensing.entry_noise_var(real=True))
        *_, estimate = Tracker(step).eval().stream((y, A) for _, y, A in steps)
        x = last_picture(estimate.x)
        errors[caption, name] = -psnr(x[None, None], truth[None, None], data_range=1 - black).item()
        pictures[f"{name}, {-errors[caption, name]:.1f} dB"] = x
    for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=black, vmax=1, interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
figure.savefig("three_instruments.png")
