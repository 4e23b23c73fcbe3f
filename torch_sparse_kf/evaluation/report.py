"""A comparison's files: the table in four formats, the plots, the animation, and one HTML page that holds them all."""

import base64
import collections
import csv
import html
import io
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torch_sparse_kf._files import PathLike, atomic_output, write_file
from torch_sparse_kf.data.clips.clip import as_array
from torch_sparse_kf.data.clips.frames import levels_of
from torch_sparse_kf.data.clips.video import as_picture, write_pictures
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.evaluation._labels import distinct, printable, printable_labels, spreadsheet_cell
from torch_sparse_kf.evaluation.comparison import Comparison
from torch_sparse_kf.evaluation.summary import FIGURES, LONGEST_NAME, Row, Run, cells, rows_of

_CAPTIONS = {
    "comparison.gif": "The estimates of the first input at the first rate and seed, beside any truth",
    "error.png": "Error over time",
    "time.png": "Accuracy against time",
    "rate.png": "Error against the rate of measurements",
    "error-bars.png": "Error bars beside the error, on the last frame of that clip",
}
REPORT_FILES = ("table.txt", "table.csv", "table.tex", "results.json", *_CAPTIONS, "report.html")
_VERSION = 2  # fields may be added to a version; none changes its meaning
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "[": "{[}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "*": "{*}"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 66rem; margin: 2rem auto; padding: 0 1rem; color: #222; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap; }
th:first-child, td:first-child, td:last-child { text-align: left; white-space: normal; }
p, h2, td:last-child { overflow-wrap: anywhere; }
img { max-width: 100%; }
"""
_MARKERS = "osD^v"
_DASHES = ("-", "--", ":", "-.")
_PANEL_SIDE, _PANELS_A_ROW, _CAPTION_HEIGHT, _GAP = 256, 4, 22, 4
_LONGEST_LABEL, _LONGEST_CAPTION = 48, 36  # characters
_AXES_INCHES, _MAP_INCHES = 5.5, 3.0
_BRIGHTEST_QUANTILE = 0.995  # a few outliers must not leave a map black


def write_report(comparison: Comparison, folder: PathLike) -> Path:
    """Write report.html, and beside it the table, results.json, the plots and the animation. Return the page's path.

    Args:
        comparison: From `compare`.
        folder: It is made if need be. An earlier report in it is replaced.

    Examples:
        >>> from torch_sparse_kf.evaluation import compare
        >>> write_report(compare("zero-filling", torch.eye(8).repeat(2, 1, 1)), getfixture("tmp_path")).name
        'report.html'
    """
    folder, method = Path(folder), _method(comparison)
    write_file(folder / "table.txt", f"{comparison}\n\n" + "".join(f"{line}\n" for line in method))
    write_file(folder / "table.tex", _latex(cells(comparison.rows, comparison.settings)))
    write_file(folder / "table.csv", _csv(comparison.rows))
    write_file(folder / "results.json", _json(comparison))
    for name in _CAPTIONS:  # those of an earlier comparison must not pass for this one's
        (folder / name).unlink(missing_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not|Data has no positive values")
        for name, figure in _plots(comparison).items():
            with atomic_output(folder / name) as temporary:
                figure.savefig(temporary)
    pictures = [("truth", comparison.truth)] * bool(comparison.truth.size) + list(comparison.previews.items())
    if pictures:  # a recording of vectors has none
        names, panels = zip(*pictures, strict=True)
        clips = dict(zip(distinct(names), map(torch.from_numpy, panels), strict=True))
        side_by_side(folder / "comparison.gif", clips, levels=(0, 255), fps=comparison.fps)
    write_file(folder / "report.html", _page(folder, comparison, method))
    return folder / "report.html"


def _method(comparison: Comparison) -> list[str]:
    """The sentences under the table that say how it was measured."""
    settings = comparison.settings
    names = printable_labels((clip["name"] for clip in settings["clips"]), LONGEST_NAME)
    lines = _held_out_method(settings, names) if "holdout" in settings else _clip_method(comparison, names)
    if trained := [f"{name} ({each['replicas']})" for name, each in settings["filters"].items() if "replicas" in each]:
        lines.append(
            f"These rows are means over several trainings, whose spread widens their intervals: {', '.join(trained)}."
        )
    if any(row.iterations for row in comparison.rows):
        lines.append("Iterations are the solver's passes in a frame, times the layers or iterations of each.")
    if baseline := settings.get("baseline"):
        lines.append(f"The baseline is {baseline}. Differences in NMSE are paired, and negative is better.")
    lines.append(f"Times leave out warm-up. Device: {settings['device']}; threads: {settings['threads']}.")
    return [printable(line) for line in lines]


def _clip_method(comparison: Comparison, names: Sequence[str]) -> list[str]:
    settings, rows = comparison.settings, comparison.rows
    clips, seeds = settings["clips"], settings["seeds"]
    described = [f"{name} ({_measuring(clip, settings)})" for name, clip in zip(names, clips, strict=True)]
    over = "clips" if len(clips) > 1 else "seeds" if len(seeds) > 1 else None
    interval = f", +- half of the 95 % confidence interval over {over}" if over else ""
    lines = [f"Clips: {', '.join(described)}.", f"Seeds: {', '.join(map(str, seeds))}."]
    if any(row.sensing for row in rows):
        lines.append("That is the first sensing; the table says how the others differ.")
    if settings["lag"]:
        lines.append(f"Lag: {settings['lag']}, unless a row says otherwise.")
    lines.append(f"Figures are means over frames{interval}. NMSE is |x - estimate|^2 / |x|^2.")
    if any(not math.isnan(row.coverage) for row in rows):
        lines.append('"in 90 %" is the share of entries inside the 90 % intervals of the error bars; 0.9 is right.')
    return lines


def _held_out_method(settings: Mapping[str, Any], names: Sequence[str]) -> list[str]:
    interval = ", +- half of the 95 % confidence interval over seeds" * (len(settings["seeds"]) > 1)
    recordings = zip(names, settings["clips"], strict=True)
    return [
        *(" ".join([f"Recording: {name}.", *each["notes"]]) for name, each in recordings),
        f"There is no ground truth, so {100 * settings['holdout']:g} % of the readings were hidden from the filters.",
        f"The held-out NMSE is |y - A estimate|^2 / |y|^2 on those, as a mean over frames{interval}.",
        "It includes their noise, and it rewards fitting the instrument's own errors, so look at the pictures too.",
    ]


def _measuring(clip: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    sensing = settings["sensings"][0]
    extras = sensing["options"] | {name: sensing[name] for name in ("pairs", "dark") if sensing[name]}
    noise = f"{sensing['photons']:g} photons" if sensing["photons"] else f"noise variance {clip['noise_var']:.3g}"
    size = "x".join(map(str, clip["shape"]))
    return ", ".join([size, clip["operator"], *(f"{name}={value}" for name, value in extras.items()), noise])


def _finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _fields(record: Row | Run, *names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in (*names, "sensing", "lag", "iterations", "picked", "failure")}


def _summary(row: Row) -> dict[str, Any]:
    means = {name: _finite_or_none(getattr(row, name)) for name in (*FIGURES, "difference")}
    margins = {
        f"{name}_ci95": _finite_or_none(each)
        for name, each in (row.margins | {"difference": row.difference_margin}).items()
    }
    return _fields(row, "filter", "rate", "unconverged_frames", "misfit_frames") | means | margins


def _csv(rows: Sequence[Row]) -> str:
    """The `table` of results.json."""
    records, text = [_summary(row) | {"picked": " ".join(row.picked)} for row in rows], io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: spreadsheet_cell(value) for name, value in each.items()} for each in records)
    return text.getvalue()


def _latex(table: list[list[str]]) -> str:
    """A `tabular` for the booktabs package. The notes are left out."""

    def escaped(cell: str) -> str:
        return "".join(_LATEX.get(char, char) for char in cell).replace(" +- ", r" $\pm$ ")

    heading, *lines = (" & ".join(map(escaped, line[:-1])) + r" \\" for line in table)
    opening = r"\begin{tabular}{l" + "r" * (len(table[0]) - 2) + "}"
    return "\n".join([opening, r"\toprule", heading, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}", ""])


def _json(comparison: Comparison) -> str:
    def detail(run: Run) -> dict[str, Any]:
        means = {name: _finite_or_none(run.mean(name)) for name in FIGURES}
        curve = list(map(_finite_or_none, run.frames["nmse"].tolist() if run.frames else []))
        return _fields(run, "filter", "clip", "rate", "seed", "replica") | means | {"nmse_by_frame": curve}

    def plain(value: object) -> object:
        return value.item() if isinstance(value, np.generic) else repr(value)

    kind = "held-out comparison" if "holdout" in comparison.settings else "comparison"
    content = {"format": f"torch-sparse-kf {kind}", "version": _VERSION, "settings": comparison.settings}
    content |= {"table": list(map(_summary, comparison.rows)), "runs": list(map(detail, comparison.runs))}
    return json.dumps(content, indent=1, default=plain) + "\n"


def _plots(comparison: Comparison) -> dict[str, Figure]:
    def label(row: Row) -> str:
        rate = f"rate {row.rate:g}" if len(comparison.settings["rates"]) > 1 else ""
        return ", ".join(filter(None, (row.filter, row.sensing, rate)))

    figures = {}
    if rows := [row for row in comparison.rows if row.failure is None]:
        named = dict(zip(distinct(map(label, rows)), rows, strict=True))
        curves = {name: _mean_curve(row, comparison.runs) for name, row in named.items()}
        points = {name: (row.ms, row.nmse, row.margins["nmse"]) for name, row in named.items()}
        figures = {"error.png": error_over_time(curves), "time.png": accuracy_against_time(points)}
    if rows and len(comparison.settings["rates"]) > 1 and "holdout" not in comparison.settings:
        by_rate: dict[str, dict[float, tuple[float, float | None]]] = collections.defaultdict(dict)
        for row in rows:
            by_rate[", ".join(filter(None, (row.filter, row.sensing)))][row.rate] = row.nmse, row.margins["nmse"]
        figures["rate.png"] = error_against_rate(by_rate)
    if comparison.error_maps:
        figures["error-bars.png"] = error_maps(comparison.error_maps)
    return figures


def _mean_curve(row: Row, runs: Sequence[Run]) -> np.ndarray:
    """The mean NMSE of each frame that all the row's runs have."""
    key = row.rate, row.sensing, row.filter
    curves = [run.frames["nmse"] for run in runs if (run.rate, run.sensing, run.filter) == key]
    return np.mean(list(zip(*curves, strict=False)), 1)


def _page(folder: Path, comparison: Comparison, method: Sequence[str]) -> str:
    settings = comparison.settings
    parts = ["<h1>Filter comparison</h1>", _html_table(comparison.rows, settings)]
    parts += [_tag("p", line) for line in method]
    for name, caption in _CAPTIONS.items():
        if (path := folder / name).exists():
            source = f"data:image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"
            parts += [_tag("h2", caption), f'<img alt="{caption}" src="{source}">']
    if len(settings["clips"]) > 1 and "holdout" not in settings:
        for clip in settings["clips"]:
            rows = rows_of([run for run in comparison.runs if run.clip == clip["name"]], settings.get("baseline"))
            parts += [_tag("h2", clip["name"]), _html_table(rows, settings)]
    head = f'<meta charset="utf-8">\n<title>Filter comparison</title>\n<style>{_STYLE}</style>'
    return "\n".join(['<!doctype html>\n<html lang="en">', head, *parts, "</html>\n"])


def _html_table(rows: Sequence[Row], settings: Mapping[str, Any]) -> str:
    lines = (
        "".join(_tag("td" if index else "th", cell.replace(" +- ", " \xb1 ")) for cell in line)
        for index, line in enumerate(cells(rows, settings))
    )
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _tag(name: str, text: str) -> str:
    """All text enters the page through here, escaped."""
    return f"<{name}>{html.escape(printable(text))}</{name}>"


def error_over_time(errors: Mapping[str, ArrayLike]) -> Figure:
    """A line for each filter's NMSE `(T,)`, on a log scale.

    Args:
        errors: By label, as fractions.

    Examples:
        >>> figure = error_over_time({"bpdn": [0.02, 0.02], "rwl1-df": [0.02, 0.006]})
        >>> len(figure.axes[0].lines)
        2
    """
    figure, axes = _error_axes("frame")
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
    figure, axes = _error_axes("ms a frame")
    axes.set_xscale("log")
    _plain_numbers(axes.xaxis)
    for index, (milliseconds, error, margin) in enumerate(points.values()):
        axes.errorbar(milliseconds, 100 * error, None if margin is None else 100 * margin, ls="", **_style(index))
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
    figure, axes = _error_axes("measurements per unknown")
    for index, curve in enumerate(curves.values()):
        errors, margins = 100 * np.array([curve[rate] for rate in sorted(curve)], float).T
        axes.errorbar(sorted(curve), errors, margins, **_style(index))
    _legend(figure, axes.containers, list(curves))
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
    return {"color": f"C{index % 10}", "marker": _MARKERS[index // 10 % len(_MARKERS)], "capsize": 3}


def _error_axes(xlabel: str) -> tuple[Figure, Axes]:
    figure = Figure((7.5, 3.8), dpi=100, layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel="NMSE (%)", yscale="log")
    axes.grid(which="both", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    _plain_numbers(axes.yaxis)
    return figure, axes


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
    legend = figure.legend(marks, labels, loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    box = legend.get_window_extent()  # long or many names get room of their own, and take none from the axes
    figure.set_figwidth(max(figure.get_figwidth(), _AXES_INCHES + box.width / figure.dpi))
    figure.set_figheight(max(figure.get_figheight(), 1.05 * box.height / figure.dpi))
