"""Plots of errors, and pictures of estimates."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors, font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torch_sparse_kf._files import PathLike, atomic_output
from torch_sparse_kf.data.clips.clip import as_array
from torch_sparse_kf.data.clips.frames import levels_of
from torch_sparse_kf.data.clips.video import as_picture, write_pictures
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.evaluation._labels import printable, printable_labels
from torch_sparse_kf.evaluation.summary import Row, grouped

_MARKERS = "osD^v"
_DASHES = ("-", "--", ":", "-.")
_PANEL_SIDE, _PANELS_A_ROW, _CAPTION_HEIGHT, _GAP = 256, 4, 22, 4
_LONGEST_LABEL, _LONGEST_CAPTION = 48, 36  # characters
_MAP_INCHES, _STRIP_INCHES, _PANEL_INCHES, _DPI = 3.0, 1.4, (3.6, 3.0), 130
_MOST_TICKS = 7
_BRIGHTEST_QUANTILE = 0.995  # a few outliers must not leave a map black
_AXIS_NAMES = {
    "rate": "measurements per unknown",
    "noise_var": "noise variance",
    "dynamics_error": "error of the dynamics",
}


def error_over_time(errors: Mapping[str, ArrayLike]) -> Figure:
    """A line for each filter's NMSE `(T,)`, on a log scale.

    Args:
        errors: By label, as fractions.

    Examples:
        >>> figure = error_over_time({"bpdn": [0.02, 0.02], "rwl1-df": [0.02, 0.006]})
        >>> len(figure.axes[0].lines)
        2
    """
    figure, (axes,) = _error_panels("frame")
    for index, values in enumerate(errors.values()):
        percent: np.ndarray = 100 * np.ma.asarray(values, float).filled(np.nan)
        axes.plot(percent, color=f"C{index % 10}", linestyle=_DASHES[index // 10 % 4], marker="." * (len(percent) < 20))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    _legend(figure, list(axes.lines), list(errors))
    return figure


def accuracy_against_time(points: Mapping[str, tuple[float, float, float | None]]) -> Figure:
    """A point for each filter, from its milliseconds a frame, its NMSE, and half of that error's interval or `None`.

    Args:
        points: Those three, by label.

    Examples:
        >>> accuracy_against_time({"bpdn": (12.0, 0.02, None), "rwl1-df": (20.0, 0.006, 0.001)}).axes[0].get_xscale()
        'log'
    """
    figure, (axes,) = _error_panels("ms a frame")
    axes.set_xscale("log")
    _plain_numbers(axes.xaxis)
    for index, (milliseconds, error, margin) in enumerate(points.values()):
        axes.errorbar(
            milliseconds, 100 * error, None if margin is None else 100 * margin, ls="", capsize=3, **_style(index)
        )
    axes.margins(0.15)
    _legend(figure, axes.containers, list(points))
    return figure


def error_against_rate(curves: Mapping[str, Mapping[float, tuple[float, float | None]]]) -> Figure:
    """A line for each filter's NMSE over the measurements per unknown, with its intervals.

    Args:
        curves: By label and then by rate, the NMSE and half of its interval or `None`.

    Examples:
        >>> error_against_rate({"bpdn": {0.1: (0.06, None), 0.25: (0.02, 0.001)}}).axes[0].get_xlabel()
        'measurements per unknown'
    """
    rows = [
        Row(filter=name, rate=rate, nmse=error, margins={"nmse": margin})
        for name, curve in curves.items()
        for rate, (error, margin) in curve.items()
    ]
    return error_against("rate", {"": rows})


def error_against(quantity: str, panels: Mapping[str, Sequence[Row]], *, columns: int = 3) -> Figure:
    """A line for each filter's NMSE over a quantity that was swept, with bars for its 95 % intervals.

    Lines of reference are dashed. A filter has the same colour in every panel.

    Args:
        quantity: "rate", or a key of the rows' `point`.
        panels: By title, the rows of a comparison, which differ in nothing else than their filter and that quantity.
        columns: The panels side by side.

    Examples:
        >>> rows = [Row(filter="mine", rate=0.5, point={"layers": k}, nmse=0.1 / k) for k in (1, 2, 4)]
        >>> error_against("layers", {"first": rows, "second": rows}).axes[1].get_title()
        'second'
    """
    figure, grid = _error_panels(_AXIS_NAMES.get(quantity, printable(quantity)), len(panels), columns)
    labels = list(grouped(itertools.chain(*panels.values()), "filter"))
    marks = {}
    for axes, (title, rows) in zip(grid, panels.items(), strict=True):
        axes.set_title(printable(title, _LONGEST_LABEL), fontsize="medium", parse_math=False)
        for label, own in grouped(rows, "filter").items():
            line = sorted((row.point.get(quantity, row.rate), row.nmse, row.margins["nmse"] or 0) for row in own)
            values, errors, margins = np.array(line, float).T * [[1], [100], [100]]
            if len(set(values)) < len(values) or any(quantity not in ("rate", *row.point) for row in own):
                raise ValueError(f"{label} must have one row at each value of {quantity} in a panel")
            style: dict[str, Any] = _style(labels.index(label)) | (
                {"linestyle": "--", "marker": ""} if own[0].reference else {}
            )
            style["color"] = "black" if label == "oracle" else style["color"]
            (marks[label],) = axes.plot(values, errors, **style)
            if not own[0].reference:
                axes.vlines(values, errors - margins, errors + margins, style["color"], alpha=0.35, linewidth=2.5)
        _frame_lines(axes)
    _legend(figure, [marks[label] for label in labels], labels)
    return figure


def _frame_lines(axes: Axes) -> None:
    """Fit the view to the lines, and mark their values, on a log scale if they span a decade."""
    values = np.unique([value for line in axes.lines for value in np.ravel(line.get_xdata())]).tolist()
    axes.relim()  # forgets the bars: an interval that reaches zero has no lower end on this scale
    axes.margins(y=0.12)
    if values and 0 < 10 * values[0] <= values[-1]:
        axes.set_xscale("log")
        _plain_numbers(axes.xaxis)
    if len(values) <= _MOST_TICKS:
        axes.set_xticks(values, [f"{value:.3g}" for value in values])
        axes.set_xticks([], minor=True)


def vectors_over_time(sequences: Mapping[str, ArrayLike]) -> Figure:
    """A strip for each sequence of vectors, with time running down and zero in white, on the first one's scale.

    Args:
        sequences: By title, each `(T, N)`, such as the truth and then its estimates. Complex ones show their modulus.

    Examples:
        >>> vectors_over_time({"truth": np.eye(4), "estimate": np.eye(4) / 2}).axes[1].get_title("left")
        'estimate'
    """
    strips = [np.abs(x) if np.iscomplexobj(x) else x for x in map(np.asarray, sequences.values())]
    if not strips or any(x.ndim != 2 for x in strips):
        raise ValueError(f"sequences must each be (T, N), got {[x.shape for x in strips]}")
    figure = Figure((7.5, 0.5 + _STRIP_INCHES * len(strips)), dpi=_DPI, layout="constrained")
    grid = figure.subplots(len(strips), sharex=True, squeeze=False)[:, 0]
    # A root lifts the small entries, which are those that filters miss or invent.
    top = np.abs(strips[0]).max() or 1
    scale = colors.FuncNorm((lambda x: np.sign(x) * np.abs(x) ** 0.5, lambda x: np.sign(x) * x**2), -top, top)
    for axes, title, x in zip(grid, printable_labels(sequences, _LONGEST_LABEL), strips, strict=True):
        image = axes.imshow(x, cmap="bwr", norm=scale, aspect="auto")
        axes.set_title(title, fontsize="medium", loc="left", parse_math=False)
        axes.set_ylabel("frame")
    grid[-1].set_xlabel("entry")
    figure.colorbar(image, ax=grid, aspect=12 * len(strips), pad=0.02)
    return figure


def error_maps(maps: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Figure:
    """For each filter, the size of one frame's error beside its error bars, on one colour scale.

    Args:
        maps: By label, the error and the standard deviation, each `(H, W)`. The error may be signed or complex.

    Examples:
        >>> figure = error_maps({"kalman": (np.eye(8), np.ones((8, 8)))})
        >>> [axes.get_title() for axes in figure.axes[:2]]
        ['|error|', 'standard deviation']
    """
    pairs = [[np.abs(np.asarray(each)) for each in pair] for pair in maps.values()]
    if not pairs or any(len(pair) != 2 or pair[0].ndim != 2 or pair[0].shape != pair[1].shape for pair in pairs):
        shapes = [[each.shape for each in pair] for pair in pairs]
        raise ValueError(f"maps must hold pairs of an error and a standard deviation, both (H, W); got {shapes}")
    figure = Figure((2.5 * _MAP_INCHES, 1.1 * _MAP_INCHES * len(pairs)), dpi=100, layout="constrained")
    rows = figure.subfigures(len(pairs), squeeze=False)[:, 0]
    for row, name, pair in zip(rows, printable_labels(maps, _LONGEST_LABEL), pairs, strict=True):
        row.suptitle(name, parse_math=False, fontweight="bold")
        top = max(np.quantile(np.nan_to_num(each, posinf=0), _BRIGHTEST_QUANTILE) for each in pair) or 1
        for axes, values, title in zip(row.subplots(1, 2), pair, ("|error|", "standard deviation"), strict=True):
            image = axes.imshow(values, cmap="magma", vmin=0, vmax=top)
            axes.set(title=title, xticks=[], yticks=[])
        row.colorbar(image, ax=row.axes, extend="max")
    return figure


def side_by_side(
    path: PathLike, clips: Mapping[str, Tensor], *, levels: tuple[float, float] | None = None, fps: float = DEFAULT_FPS
) -> None:
    """Write an animation with a captioned panel for each clip.

    Args:
        path: A .gif or a video file.
        clips: By caption, each `(T, H, W)` or `(T, 3, H, W)`. Complex ones show their modulus.
        levels: Black and white; by default the extremes of the first clip.
        fps: Frames a second.

    Examples:
        >>> import torch
        >>> path = getfixture("tmp_path") / "both.gif"
        >>> side_by_side(path, {"a": torch.eye(8)[None], "b": torch.eye(8)[None]})
        >>> Image.open(path).size
        (516, 278)
    """
    shapes = {tuple(clip.shape) for clip in clips.values()}
    if len(shapes) != 1 or len(shape := min(shapes)) not in (3, 4) or 0 in shape:
        raise ValueError(f"clips must share one shape (T, H, W) or (T, 3, H, W), got {sorted(shapes)}")
    levels = levels or levels_of(map(as_array, next(iter(clips.values()))))
    zoom = _PANEL_SIDE // max(shape[-2:]) or _PANEL_SIDE / max(shape[-2:])
    width, height = (max(1, round(side * zoom)) for side in (shape[-1], shape[-2]))
    rows = -(-len(clips) // _PANELS_A_ROW)
    columns = -(-len(clips) // rows)
    cell_width, cell_height = width + _GAP, height + _CAPTION_HEIGHT
    corners = [(column * cell_width, row * cell_height) for row, column in np.ndindex(rows, columns)]
    canvas = Image.new("L" if len(shape) == 3 else "RGB", (columns * cell_width - _GAP, rows * cell_height), "white")
    for caption, corner in zip(printable_labels(clips, _LONGEST_CAPTION), corners, strict=False):
        canvas.paste(_caption(caption, width), corner)

    def pictures() -> Iterator[np.ndarray]:
        for frames in zip(*clips.values(), strict=True):
            for frame, (left, top) in zip(frames, corners, strict=False):
                panel = Image.fromarray(as_picture(as_array(frame), levels))
                canvas.paste(panel.resize((width, height), Image.Resampling.BOX), (left, top + _CAPTION_HEIGHT))
            yield np.asarray(canvas)

    with atomic_output(path) as temporary:
        write_pictures(temporary, pictures(), fps)


def _caption(text: str, width: int) -> Image.Image:
    strip = Image.new("L", (width, _CAPTION_HEIGHT), "white")
    fonts = [ImageFont.truetype(font_manager.findfont("DejaVu Sans"), size) for size in range(14, 7, -1)]
    font = next((font for font in fonts if font.getlength(text) < width), fonts[-1])
    cuts = [printable(text, limit) for limit in range(len(text), -1, -1)]
    ImageDraw.Draw(strip).text((2, 3), next((cut for cut in cuts if font.getlength(cut) < width), text), "black", font)
    return strip


def _style(index: int) -> dict[str, Any]:
    """Ten colours, and then the same again with another marker."""
    return {"color": f"C{index % 10}", "marker": _MARKERS[index // 10 % len(_MARKERS)], "markersize": 5}


def _error_panels(xlabel: str, count: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    rows, columns = -(-count // columns), min(count, columns)
    width, height = _PANEL_INCHES
    figure = Figure((max(columns * width, 6), max(rows * height, 3.6)), dpi=_DPI, layout="constrained")
    for index in range(count):
        axes = figure.add_subplot(rows, columns, index + 1, yscale="log", ylabel="NMSE (%)" * (index % columns == 0))
        axes.set_xlabel(xlabel * (index + columns >= count), parse_math=False)
        axes.grid(alpha=0.3)
        axes.grid(which="minor", alpha=0.08)
        axes.spines[["top", "right"]].set_visible(False)
        _plain_numbers(axes.yaxis)
    return figure, figure.axes


def _plain_numbers(axis: Axis) -> None:
    """Label a log axis 0.2, 0.5, 1, 2 instead of with powers, as densely as its range allows."""

    def label(value: float, _: int) -> str:
        low, high = sorted(axis.get_view_interval())
        digit = f"{value:e}"[0]
        return f"{value:g}" if high < 5 * low or digit == "1" or (high < 2000 * low and digit in "25") else ""

    axis.set_major_formatter(ticker.FuncFormatter(label))
    axis.set_minor_formatter(ticker.FuncFormatter(label))


def _legend(figure: Figure, marks: list, names: list[str]) -> None:
    # Names may come from files: they can start with an underscore, which hides a label, or hold dollar signs.
    labels = [f" {name}" for name in printable_labels(names, _LONGEST_LABEL)]
    longest = max(map(len, labels), default=0)
    columns = max(1, int(figure.get_figwidth() / (0.65 + 0.08 * longest)))  # inches for a mark, and for a letter
    with matplotlib.rc_context({"text.parse_math": False}):
        legend = figure.legend(marks, labels, loc="outside lower center", ncols=columns, frameon=False)
    box = legend.get_window_extent()  # names get room of their own, and take none from the axes
    figure.set_figwidth(max(figure.get_figwidth(), 1.05 * box.width / figure.dpi))
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
