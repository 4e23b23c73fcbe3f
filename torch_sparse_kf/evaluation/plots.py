"""Plots of errors, and pictures of estimates."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors, font_manager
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

_STYLES = (("o", "-"), ("s", ":"), ("D", "-."), ("^", "-"))
_PANEL_SIDE, _PANELS_A_ROW, _CAPTION_HEIGHT, _GAP = 256, 4, 22, 4
_LONGEST_LABEL, _LONGEST_CAPTION = 48, 36  # characters
_MAP_INCHES, _STRIP_INCHES, _PANEL_INCHES, _DPI = 3.0, 1.4, (3.6, 3.0), 130
_MOST_TICKS, _MOST_MARKERS = 7, 20
_BRIGHTEST_QUANTILE = 0.995  # a few outliers must not leave a map black
_AXIS_NAMES = dict(rate="measurements per unknown", noise_var="noise variance", dynamics_error="error of the dynamics")


def error_over_time(errors: Mapping[str, ArrayLike]) -> Figure:
    """A line for each filter's NMSE `(T,)`, on a log scale.

    Args:
        errors: By label, as fractions.

    Examples:
        >>> figure = error_over_time({"bpdn": [0.02, 0.02], "rwl1-df": [0.02, 0.006]})
        >>> len(figure.axes[0].lines)
        2
    """
    arrays: dict[str, np.ndarray] = {label: np.ma.asarray(x, float).filled(np.nan) for label, x in errors.items()}
    return _curves("frame", {"": {label: [(*point, 0) for point in enumerate(x)] for label, x in arrays.items()}})


def accuracy_against_time(points: Mapping[str, tuple[float, float, float | None]]) -> Figure:
    """A point for each filter, from its milliseconds a frame, its NMSE, and half of that error's interval or `None`.

    Args:
        points: Those three, by label.

    Examples:
        >>> accuracy_against_time({"bpdn": (12.0, 0.02, None), "rwl1-df": (20.0, 0.006, 0.001)}).axes[0].get_xscale()
        'log'
    """
    figure = _curves("ms a frame", {"": {label: [point] for label, point in points.items()}})
    figure.axes[0].set(xscale="log", xmargin=0.15)
    _plain_numbers(figure.axes[0].xaxis)
    return figure


def error_against_rate(curves: Mapping[str, Mapping[float, tuple[float, float | None]]]) -> Figure:
    """A line for each filter's NMSE over the measurements per unknown, with its intervals.

    Args:
        curves: By label and then by rate, the NMSE and half of its interval or `None`.

    Examples:
        >>> error_against_rate({"bpdn": {0.1: (0.06, None), 0.25: (0.02, 0.001)}}).axes[0].get_xlabel()
        'measurements per unknown'
    """
    lines = {label: [(rate, *curve[rate]) for rate in sorted(curve)] for label, curve in curves.items()}
    return _curves("rate", {"": lines})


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
    lines: dict[str, dict[str, Any]] = {title: {} for title in panels}
    for title, rows in panels.items():
        for label, own in grouped(rows, "filter").items():
            points = {row.point.get(quantity, row.rate): (row.nmse, row.margins["nmse"]) for row in own}
            if len(points) < len(own) or any(quantity not in ("rate", *row.point) for row in own):
                raise ValueError(f"{label} must have one row at each value of {quantity} in a panel")
            lines[title][label] = [(value, *points[value]) for value in sorted(points)]
    return _curves(quantity, lines, {row.filter for rows in panels.values() for row in rows if row.reference}, columns)


def _curves(quantity: str, panels: Mapping[str, Any], references: Collection[str] = (), columns: int = 1) -> Figure:
    """Every plot of errors. By title and then by label, `panels` holds points `(value, NMSE, margin or None)`."""
    rows, columns, (width, height) = -(-len(panels) // columns), min(len(panels), columns), _PANEL_INCHES
    figure = Figure((max(columns * width, 6), max(rows * height, 3.6)), dpi=_DPI, layout="constrained")
    labels, marks = list(dict.fromkeys(label for lines in panels.values() for label in lines)), {}
    for index, (title, lines) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, yscale="log", ylabel="NMSE (%)" * (index % columns == 0))
        axes.set_title(printable(title, _LONGEST_LABEL), fontsize="medium", parse_math=False)
        if index + columns >= len(panels):
            axes.set_xlabel(_AXIS_NAMES.get(quantity, printable(quantity)), parse_math=False)
        for label, points in lines.items():
            values, errors, margins = np.array(points, float).reshape(-1, 3).T * [[1], [100], [100]]
            cycle, hue = divmod(labels.index(label), 10)  # ten colours, and then the same again in another style
            colour, (marker, dashes) = "black" if label == "oracle" else f"C{hue}", _STYLES[cycle % len(_STYLES)]
            style = "--" if label in references else marker * (len(points) <= _MOST_MARKERS) + dashes
            (marks[label],) = axes.plot(values, errors, style, color=colour, markersize=5)
            if label not in references:
                axes.vlines(values, errors - margins, errors + margins, colour, alpha=0.35, linewidth=2.5)
        _frame_lines(axes)
    _legend(figure, marks)
    return figure


def _frame_lines(axes: Axes) -> None:
    """Fit the view to the lines, and mark their values, on a log scale if they span a decade."""
    values = np.unique([value for line in axes.lines for value in np.ravel(line.get_xdata())])
    axes.relim()  # forgets the bars: an interval that reaches zero has no lower end on this scale
    axes.margins(y=0.12)
    axes.grid(alpha=0.3)
    axes.grid(which="minor", alpha=0.08)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params("x", integer=not (values % 1).any())
    _plain_numbers(axes.yaxis)
    if len(values) and 0 < 10 * values[0] <= values[-1]:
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


def _plain_numbers(axis: Axis) -> None:
    """Label a log axis 0.2, 0.5, 1, 2 instead of with powers, as densely as its range allows."""

    def label(value: float, _: int) -> str:
        low, high = sorted(axis.get_view_interval())
        digit = f"{value:e}"[0]
        return f"{value:g}" if high < 5 * low or digit == "1" or (high < 2000 * low and digit in "25") else ""

    axis.set(major_formatter=label, minor_formatter=label)


def _legend(figure: Figure, marks: dict[str, Any]) -> None:
    # Names may come from files: they can start with an underscore, which hides a label, or hold dollar signs.
    labels = [f" {name}" for name in printable_labels(marks, _LONGEST_LABEL)]
    longest = max(map(len, labels), default=0)
    columns = max(1, int(figure.get_figwidth() / (0.65 + 0.08 * longest)))  # inches for a mark, and for a letter
    with matplotlib.rc_context({"text.parse_math": False}):
        legend = figure.legend(marks.values(), labels, loc="outside lower center", ncols=columns, frameon=False)
    box = legend.get_window_extent()  # names get room of their own, and take none from the axes
    figure.set_figwidth(max(figure.get_figwidth(), 1.05 * box.width / figure.dpi))
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
