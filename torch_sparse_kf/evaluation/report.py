"""A comparison's files: the table in four formats, the plots, the animation, and one HTML page that holds them all."""

import base64
import collections
import csv
import html
import io
import json
import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torch_sparse_kf._files import PathLike, atomic_output, write_file
from torch_sparse_kf.evaluation import plots
from torch_sparse_kf.evaluation._labels import distinct, printable, printable_labels, spreadsheet_cell
from torch_sparse_kf.evaluation.comparison import Comparison
from torch_sparse_kf.evaluation.summary import FIGURES, LONGEST_NAME, Row, Run, cells, grouped, in_words, rows_of

_CAPTIONS = {
    "sweep.png": "Error over the sweep, with 95 % intervals",
    "rate.png": "Error against the rate of measurements",
    "comparison.gif": "The first sequence",
    "vectors.png": "The first sequence over time",
    "error.png": "Error over time",
    "time.png": "Accuracy against time",
    "error-bars.png": "Error bars beside the error, on the last frame of that sequence",
}
REPORT_FILES = ("table.txt", "table.csv", "table.tex", "results.json", *_CAPTIONS, "report.html")
_VERSION = 2  # fields may be added to a version; none changes its meaning
_EXPLANATIONS = {
    "NMSE %": "NMSE is |x - estimate|^2 / |x|^2.",
    "support %": "Support is the share of the K true non-zeros that are among the estimate's K largest entries.",
    "in 90 %": '"in 90 %" is the share of entries inside the 90 % intervals of the error bars; 0.9 is right.',
    "iterations": "Iterations such as 3 x 10 are the solver's passes in a frame, times the layers or steps of each.",
    "told": 'Each filter that can use them is told the known noise variance and dynamics, unless it has its "own".',
}
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "[": "{[}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "*": "{*}"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 66rem; margin: 2rem auto; padding: 0 1rem; color: #222; }
div { overflow-x: auto; margin-top: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap; }
tr > :first-child { position: sticky; left: 0; background: white; }
tr > :first-child, td:last-child { text-align: left; }
td:last-child:not(:empty) { white-space: normal; min-width: 14rem; }
p, h2, td { overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
img { max-width: 100%; }
@media (max-width: 40rem) { table { font-size: 12px; } th, td { padding: .2rem .35rem; } }
"""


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
        figures = _plots(comparison)
        pictures = [("truth", comparison.truth)] * bool(comparison.truth.size) + list(comparison.previews.items())
        panels = dict(
            zip(distinct(name for name, _ in pictures), (torch.from_numpy(x) for _, x in pictures), strict=True)
        )
        if pictures and pictures[0][1].ndim == 2:
            figures["vectors.png"] = plots.vectors_over_time(panels)
        elif pictures:
            plots.side_by_side(folder / "comparison.gif", panels, levels=(0, 255), fps=comparison.fps)
        for name, figure in figures.items():
            with atomic_output(folder / name) as temporary:
                figure.savefig(temporary)
    write_file(folder / "report.html", _page(folder, comparison, method))
    return folder / "report.html"


def _method(comparison: Comparison) -> list[str]:
    """The sentences under the table that say how it was measured."""
    settings, rows = comparison.settings, comparison.rows
    names = printable_labels((each["name"] for each in settings["clips"]), LONGEST_NAME)
    inputs = zip(names, settings["clips"], strict=True)
    lines = [" ".join([f"Data: {name} ({each['about']}).", *each["notes"]]) for name, each in inputs]
    lines.append(f"Seeds: {', '.join(map(str, settings['seeds']))}.")
    if any(row.point for row in rows):
        first = in_words(comparison.runs[0].point)
        lines.append(f"That data, and the pictures that show no sweep, are at {first}.")
    over = "clips" if _share_rows(comparison) else "sequences and seeds"
    interval = f", +- half of the 95 % confidence interval over {over}" * any(row.margins["nmse"] for row in rows)
    lines.append(
        f"Figures are means over frames{f' {burn_in} and later' if (burn_in := settings['burn_in']) else ''}{interval}."
    )
    if share := settings.get("holdout"):
        lines += [
            f"There is no ground truth, so {100 * share:g} % of the readings were hidden from the filters.",
            "The held-out NMSE is |y - A estimate|^2 / |y|^2 on those.",
            "It includes their noise, and it rewards fitting the instrument's own errors, so look at the pictures too.",
        ]
    lines += [text for heading, text in _EXPLANATIONS.items() if heading in cells(rows, settings)[0]]
    if trained := [f"{name} ({each['replicas']})" for name, each in settings["filters"].items() if "replicas" in each]:
        lines.append(
            f"These rows are means over several trainings, whose spread widens their intervals: {', '.join(trained)}."
        )
    if settings["lag"]:
        lines.append(f"Lag: {settings['lag']}, unless a row says otherwise.")
    if baseline := settings.get("baseline"):
        lines.append(f"The baseline is {baseline}. Differences in NMSE are paired, and negative is better.")
    lines.append(f"Times leave out warm-up. Device: {settings['device']}; threads: {settings['threads']}.")
    return [printable(line) for line in lines]


def _share_rows(comparison: Comparison) -> bool:
    """Whether a row is a mean over several clips."""
    return len(grouped(comparison.runs, "rate", "sensing", "filter", "clip")) > len(comparison.rows)


def _finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _fields(record: Row | Run, *names: str) -> dict[str, Any]:
    shared = ("sensing", "lag", "iterations", "picked", "failure", "told", "point", "reference")
    return {name: getattr(record, name) for name in (*names, *shared)}


def _summary(row: Row) -> dict[str, Any]:
    means = {name: _finite_or_none(getattr(row, name)) for name in (*FIGURES, "difference")}
    margins = {
        f"{name}_ci95": _finite_or_none(each)
        for name, each in (row.margins | {"difference": row.difference_margin}).items()
    }
    return _fields(row, "filter", "rate", "unconverged_frames", "misfit_frames") | means | margins


def _csv(rows: Sequence[Row]) -> str:
    """The `table` of results.json."""
    words = [
        {"picked": " ".join(row.picked), "told": ", ".join(row.told), "point": in_words(row.point)} for row in rows
    ]
    records, text = [_summary(row) | each for row, each in zip(rows, words, strict=True)], io.StringIO()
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
        return _fields(run, "filter", "clip", "rate", "seed", "sequence", "replica") | means | {"nmse_by_frame": curve}

    def plain(value: object) -> object:
        return value.item() if isinstance(value, np.generic) else repr(value)

    kind = "held-out comparison" if "holdout" in comparison.settings else "comparison"
    content = {"format": f"torch-sparse-kf {kind}", "version": _VERSION, "settings": comparison.settings}
    content |= {"table": list(map(_summary, comparison.rows)), "runs": list(map(detail, comparison.runs))}
    return json.dumps(content, indent=1, default=plain) + "\n"


def _plots(comparison: Comparison) -> dict[str, Figure]:
    """A sweep has a panel for each value of what else varies. Other plots are of the first point."""
    figures, first = {}, comparison.runs[0]
    rows = [row for row in comparison.rows if row.failure is None]
    if shown := [row for row in rows if row.point == first.point and row.rate == first.rate]:
        runs = grouped(comparison.runs, "rate", "sensing", "filter")
        errors = {row.filter: [run.frames["nmse"] for run in runs[row.rate, row.sensing, row.filter]] for row in shown}
        curves = {name: np.mean(list(zip(*each, strict=False)), 1) for name, each in errors.items()}
        points = {row.filter: (row.ms, row.nmse, row.margins["nmse"]) for row in shown}
        figures = {"error.png": plots.error_over_time(curves), "time.png": plots.accuracy_against_time(points)}
    for quantity in first.point:
        values = {row.point.get(quantity) for row in rows}
        if len(values) > 1 and all(isinstance(value, numbers.Real) for value in values):
            panels = collections.defaultdict(list)
            for row in rows:
                others = {name: value for name, value in row.point.items() if name != quantity}
                panels[in_words(others)].append(row)
            figures.setdefault(
                "rate.png" if quantity == "rate" else "sweep.png", plots.error_against(quantity, panels, columns=2)
            )
    if comparison.error_maps:
        figures["error-bars.png"] = plots.error_maps(comparison.error_maps)
    return figures


def _page(folder: Path, comparison: Comparison, method: Sequence[str]) -> str:
    settings = comparison.settings
    table = [_html_table(comparison.rows, settings), _tag("p", " ".join(method).replace("+-", "\xb1"))]
    pictures = {
        name: f'{_tag("h2", caption)}\n<img alt="{caption}" src="{_data_url(folder / name)}">'
        for name, caption in _CAPTIONS.items()
        if (folder / name).exists()
    }
    swept = [pictures.pop(name) for name in ("sweep.png", "rate.png") if name in pictures]  # their table is long
    parts = ["<h1>Filter comparison</h1>", *swept, *table, *pictures.values()]
    for clip, runs in grouped(comparison.runs, "clip").items() if _share_rows(comparison) else ():
        parts += [_tag("h2", clip), _html_table(rows_of(runs, settings["baseline"]), settings)]
    head = '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    head += f"<title>Filter comparison</title>\n<style>{_STYLE}</style>"
    return "\n".join(['<!doctype html>\n<html lang="en">', head, *parts, "</html>\n"])


def _data_url(path: Path) -> str:
    return f"data:image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"


def _html_table(rows: Sequence[Row], settings: Mapping[str, Any]) -> str:
    lines = (
        "".join(_tag("td" if index else "th", cell.replace(" +- ", " \xb1 ")) for cell in line)
        for index, line in enumerate(cells(rows, settings))
    )
    return "<div><table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"


def _tag(name: str, text: str) -> str:
    """All text enters the page through here, escaped."""
    return f"<{name}>{html.escape(printable(text))}</{name}>"
