"""What the paper scripts share: the errors of a comparison, and plots."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_sparse_kf.evaluation import compare


def errors_of(filters, data):
    """Each filter's NMSE, `(sequences, T)`."""
    errors = {}
    for run in compare(filters, data).runs:
        if run.failure:
            raise RuntimeError(f"{run.filter}: {run.failure}")
        errors.setdefault(run.filter, []).append(run.frames["nmse"])
    return {name: torch.from_numpy(np.stack(each)) for name, each in errors.items()}


def new_figure(panels, **sharing):
    figure = Figure((7 if panels == 1 else 11, 3.8 if panels < 4 else 2.4), dpi=100, layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False, **sharing)[0]


def curves(axes, positions, lines, *, legend=True, **labels):
    for name, values in lines.items():
        axes.plot(positions, values, label=name, marker="o" if len(values) < 15 else "", markersize=4, linewidth=1.2)
    axes.set(**labels)
    axes.grid(alpha=0.3)
    if legend:
        axes.legend(fontsize="small")
