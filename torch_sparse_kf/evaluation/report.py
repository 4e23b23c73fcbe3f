"""A comparison's files: the table in four formats, the plots, the animation, and one HTML page that holds them all."""

import base64
import csv
import html
import io
import json
import numbers
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import from_numpy

from torch_sparse_kf._files import PathLike, atomic_output, write_file
from torch_sparse_kf.evaluation import plots
from torch_sparse_kf.evaluation._labels import distinct, printable, spreadsheet_cell
from torch_sparse_kf.evaluation.comparison import Comparison
from torch_sparse_kf.evaluation.summary import FIGURES, LONGEST_NAME, Row, cells, grouped, in_words, rows_of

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
    "held-out NMSE %": "The held-out NMSE is |y - A estimate|^2 / |y|^2 on those. It includes their noise, and it"
    " rewards fitting the instrument's own errors, so look at the pictures too.",
    "support %": "Support is the share of the K true non-zeros that are among the estimate's K largest entries.",
    "in 90 %": '"in 90 %" is the share of entries inside the 90 % intervals of the error bars; 0.9 is right.',
    "iterations": "Iterations such as 3 x 10 are the solver's passes in a frame, times the layers or steps of each.",
    "told": 'Each filter that can use them is told the known noise variance and dynamics, unless it has its "own".',
}
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "[": "{[}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "*": "{*}"}
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Filter comparison</title>
<style>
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
</style>
<h1>Filter comparison</h1>
"""


def write_report(comparison: Comparison, folder: PathLike) -> Path:
    """Write report.html, and beside it the table, results.json, the plots and the animation. Return the page's path.

    Args:
        comparison: From `compare`.
        folder: It is made if need be. An earlier report in it is replaced.

    Examples:
        >>> import torch
        >>> from torch_sparse_kf.evaluation import compare
        >>> write_report(compare("zero-filling", torch.eye(8).repeat(2, 1, 1)), getfixture("tmp_path")).name
        'report.html'
    """
    folder, method, results = Path(folder), _method(comparison), _results(comparison)
    write_file(folder / "table.txt", "\n".join([f"{comparison}\n", *method, ""]))
    write_file(folder / "table.tex", _latex(cells(comparison.rows, comparison.settings)))
    write_file(folder / "table.csv", _csv(results["table"]))
    write_file(folder / "results.json", json.dumps(results, indent=1) + "\n")
    for name in _CAPTIONS:  # those of an earlier comparison must not pass for this one's
        (folder / name).unlink(missing_ok=True)
    shown = [("truth", comparison.truth)] * bool(comparison.truth.size) + list(comparison.previews.items())
    panels = dict(zip(distinct(name for name, _ in shown), (from_numpy(x) for _, x in shown), strict=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not|Data has no positive values")
        figures = _plots(comparison)
        if shown and shown[0][1].ndim == 2:
            figures["vectors.png"] = plots.vectors_over_time(panels)
        elif shown:
            plots.side_by_side(folder / "comparison.gif", panels, levels=(0, 255), fps=comparison.fps)
        for name, figure in figures.items():
            with atomic_output(folder / name) as temporary:
                figure.savefig(temporary)
    write_file(folder / "report.html", _page(folder, comparison, method))
    return folder / "report.html"


def _method(comparison: Comparison) -> list[str]:
    """The sentences under the table that say how it was measured."""
    settings, rows, headings = comparison.settings, comparison.rows, cells(comparison.rows, comparison.settings)[0]
    lines = [
        " ".join([f"Data: {printable(each['name'], LONGEST_NAME)} ({each['about']}).", *each["notes"]])
        for each in settings["clips"]
    ]
    lines.append(f"Seeds: {', '.join(map(str, settings['seeds']))}.")
    if first := comparison.runs[0].point:
        lines.append(f"That data, and the pictures that show no sweep, are at {in_words(first)}.")
    frames = f"frames {settings['burn_in']} and later" if settings["burn_in"] else "frames"
    samples = "clips" if _share_rows(comparison) else "sequences and seeds"
    interval = f", +- half of the 95 % confidence interval over {samples}" * any(row.margins["nmse"] for row in rows)
    lines.append(f"Figures are means over {frames}{interval}.")
    if share := settings.get("holdout"):
        lines.append(f"There is no ground truth, so {100 * share:g} % of the readings were hidden from the filters.")
    lines += [text for heading, text in _EXPLANATIONS.items() if heading in headings]
    if trained := [f"{name} ({each['replicas']})" for name, each in settings["filters"].items() if "replicas" in each]:
        lines.append(f"These rows are means over several trainings, which widen their intervals: {', '.join(trained)}.")
    if settings["lag"]:
        lines.append(f"Lag: {settings['lag']}, unless a row says otherwise.")
    if settings["baseline"]:
        lines.append(f"The baseline is {settings['baseline']}. Differences in NMSE are paired, and negative is better.")
    lines.append(f"Times leave out warm-up. Device: {settings['device']}; threads: {settings['threads']}.")
    return [printable(line) for line in lines]


def _share_rows(comparison: Comparison) -> bool:
    """Whether a row is a mean over several clips."""
    return len(grouped(comparison.runs, "rate", "sensing", "filter", "clip")) > len(comparison.rows)


def _results(comparison: Comparison) -> dict[str, Any]:
    """The content of results.json, in plain values. A figure that is not finite is `None`."""
    table: list[Any] = [vars(row) | {"sensing": row.sensing} for row in comparison.rows]
    runs: list[Any] = [vars(run) | {"sensing": run.sensing} for run in comparison.runs]
    for row in table:
        row |= {f"{name}_ci95": margin for name, margin in row.pop("margins").items()}
        row["difference_ci95"] = row.pop("difference_margin")
    for record, run in zip(runs, comparison.runs, strict=True):
        record |= {name: run.mean(name) for name in FIGURES} | {"nmse_by_frame": record.pop("frames").get("nmse", [])}
    kind = "held-out comparison" if "holdout" in comparison.settings else "comparison"
    content = {"format": f"torch-sparse-kf {kind}", "version": _VERSION, "settings": comparison.settings}
    text = json.dumps(content | {"table": table, "runs": runs}, default=_plain)
    return json.loads(text, parse_constant=lambda _: None)


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)


def _csv(table: list[dict[str, Any]]) -> str:
    writer = csv.DictWriter(text := io.StringIO(), list(table[0]), lineterminator="\n")
    writer.writeheader()
    for row in table:
        words = {"picked": " ".join(row["picked"]), "told": ", ".join(row["told"]), "point": in_words(row["point"])}
        writer.writerow({name: spreadsheet_cell(value) for name, value in (row | words).items()})
    return text.getvalue()


def _latex(table: list[list[str]]) -> str:
    """A `tabular` for the booktabs package. The notes are left out."""
    escaped = ([cell.translate(str.maketrans(_LATEX)) for cell in line[:-1]] for line in table)
    heading, *lines = (" & ".join(line).replace(" +- ", r" $\pm$ ") + r" \\" for line in escaped)
    opening = r"\begin{tabular}{l" + "r" * (len(table[0]) - 2) + "}"
    return "\n".join([opening, r"\toprule", heading, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}", ""])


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
        values, file = {row.point.get(quantity) for row in rows}, "rate.png" if quantity == "rate" else "sweep.png"
        if len(values) > 1 and all(isinstance(value, numbers.Real) for value in values) and file not in figures:
            panels: dict[str, list[Row]] = {}
            for row in rows:
                others = {name: value for name, value in row.point.items() if name != quantity}
                panels.setdefault(in_words(others), []).append(row)
            figures[file] = plots.error_against(quantity, panels, columns=2)
    if comparison.error_maps:
        figures["error-bars.png"] = plots.error_maps(comparison.error_maps)
    return figures


def _page(folder: Path, comparison: Comparison, method: list[str]) -> str:
    settings, pictures = comparison.settings, {}
    for name, caption in _CAPTIONS.items():
        if (path := folder / name).exists():
            source = f"data:image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"
            pictures[name] = f'{_tag("h2", caption)}\n<img alt="{caption}" src="{source}">'
    swept = [pictures.pop(name) for name in ("sweep.png", "rate.png") if name in pictures]  # their table is long
    parts = [*swept, _html_table(cells(comparison.rows, settings)), _tag("p", " ".join(method)), *pictures.values()]
    for clip, runs in grouped(comparison.runs, "clip").items() if _share_rows(comparison) else ():
        parts += [_tag("h2", clip), _html_table(cells(rows_of(runs, settings["baseline"]), settings))]
    return _PAGE + "\n".join([*parts, "</html>\n"])


def _html_table(table: list[list[str]]) -> str:
    lines = ("".join(_tag("td" if index else "th", cell) for cell in line) for index, line in enumerate(table))
    return "<div><table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"


def _tag(name: str, text: str) -> str:
    """All text enters the page through here, escaped."""
    return f"<{name}>{html.escape(printable(text)).replace(' +- ', ' &plusmn; ')}</{name}>"
