"""Plots that the paper scripts share."""

from matplotlib.figure import Figure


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
