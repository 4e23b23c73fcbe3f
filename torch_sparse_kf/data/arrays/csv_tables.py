"""Tables of numbers as spreadsheets and people write them. What could be read in two ways is refused.

A pipe's rows are parsed as a file's. `pandas.read_csv` would pad a short row, and take 1,5 for 15 where commas may
separate thousands.
"""

import collections
import contextlib
import csv
import functools
import io
import itertools
import math
import re
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_sparse_kf.data.acquisition import ReadOnce
from torch_sparse_kf.data.arrays.dates import frames_of, in_time_order
from torch_sparse_kf.data.arrays.stored import Frames, StoredArray
from torch_sparse_kf.data.parsing import Shape, parsing

CSV_SUFFIXES = (".csv", ".tsv", ".txt")
MAX_CSV_BYTES = 2**28
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none"})
_TIME_NAME = re.compile(  # T_in and T (°C) are temperatures
    r"(t(?!_(?!m?s|min)|.*°)|time|timestamp|date|date ?time|datum|zeit)( ?[(\[_].*)?|year|month|day|hour|minute"
)
_INDEX_NAME = re.compile(rf"(#|frame|index|unnamed: 0)( ?[(\[_].*)?|{_TIME_NAME.pattern}")
_DATE_OR_TIME = re.compile(r"^\d+[-/:]\w|^\d+\.\d+\.\d|[a-z]{3}_(\d\d?_)?\d{4}")
_SPREADSHEET_ERROR = r"#[a-z/0]+[!?]|#n/a|###+(?![ #])"
_MEANT_AS_NUMBER = re.compile(  # a number, or a mistyped one that must be reported
    r"(?!\d+-\d\d?-\d\d|\d{4}\.\d\d?\.\d|\d+\.\d\d?\.\d{4})"  # 2024-03-11 and 11.03.2024 are text
    rf"\(?[-+]?([.,]?\d[-+\d.,'eij )]*|nan|inf(inity)?)|{_SPREADSHEET_ERROR}"
)
_COMMENT = re.compile(rf"\s*(sep=|```|%|(?!{_SPREADSHEET_ERROR}|#[,;\t])#)")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None, "\x1a": None})
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?")
_COMMAS_BETWEEN = re.compile(r"\d,([-+]\d|\d*[,.]\d)")  # as in 1,0,1 and 1,-1, and in no number with a decimal comma
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([,' ])\d{3}(\1\d{3})*(\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([.' ])\d{3}(\1\d{3})*(,\d*)?"),
}
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_WORDED_DATE = re.compile(rf"\b(\d\d?\.? )?({_MONTHS})[a-z]*\.? (\d\d?,? )?\d{{4}}\b")  # such as 11 March 2024
_SPACE_IN_TIME = re.compile(r"(:\d\d(\.\d+)?) (?=[ap]\.?m\b|utc\b|\+\d{4}\b)")
_SPACED_NUMBERS = re.compile(r" (?<=\d ) *-?\d+(?![\d:/-]|\.\d\d?\.)")  # two numbers, and not a date with its time
_CHECKED_ROWS = 40
_MIN_COUNTING_LABELS = 8  # no row of data counts 0, 1, 2, ... for this long

_SUMMARY_WORDS = (
    r"(sub-?)?total(s|e|es|en)?|totaal|totalt|sum(s|me|a|ma)?|somm[ae]|som|soma|gesamt(summe)?|ergebnis|\u03c3|\u2211"
    r"|means?|averages?|avg|mittel(wert)?|durchschnitt|moyenne|m[e\u00e9]dia|promedio|gemiddelde|median[ae]?"
    r"|min(imum)?|max(imum)?|std|st(d|andard)?[. _]*dev(iation)?|sd|sem|var(iance)?|count|rms|(25|50|75) ?%"
)
_SUMMARY = re.compile(
    rf"((grand|overall|row|col|column)[ _]?)?({_SUMMARY_WORDS})\.?"
    r"([ _](of|all|row|col|column)\b.*| ?[(\[].*)? ?[:=]?"
)
# A sum or a mean matches to this share of the other rows' spread. Three values do so by chance once in a million.
_SUMMARY_TOLERANCE, _SUMMARY_MIN_VALUES = 0.01, 3
PIPE, LABEL = Path("-"), "standard input"
_LONGEST_LINE = 2**26


class AmbiguousDecimal(ValueError):
    """A table reads differently with decimal points and with decimal commas."""

    def __init__(self, path: Path, line: int, text: str) -> None:
        fix = "pass --decimal point or --decimal comma"
        super().__init__(f"{path}, line {line}: {text!r} can be read in two ways; {fix}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_csv(
    path: Path,
    decimal: str | None = None,
    header: bool | None = None,
    empty_rows: str | None = None,
    sites: bool = False,
) -> np.ndarray:
    """The table as a 2-D array, with NaN for empty cells. The options are those of `load_measurements`.

    Rows and columns meet those of a matrix by position. Only a table of `sites` has none, and follows its dates.
    """
    rows, delimiter = _rows_in(path, decimal)
    names, rows = _without_heading(path, rows, header)
    rows = _data_rows(path, rows, empty_rows)
    kept, labels, times = _data_columns(path, names, rows)
    values = _numbers(path, [Row(line, [cells[index] for index in kept]) for line, cells in rows], delimiter, decimal)
    _check_no_summary(path, values, rows, labels, list(kept.values()))
    dated = rows if sites else rows[:_CHECKED_ROWS]
    stamps = [" ".join(row.cells[index] for index in times) for row in dated] if times and len(rows) > 1 else []
    if sites:
        return in_time_order(path, values, stamps, fill=empty_rows != "skip") if stamps else values
    numbered = [found for name in kept.values() if (found := re.fullmatch(r"(\D*)(\d{1,18})", name))]
    if len(numbered) == len(kept) and len({found[1] for found in numbered}) == 1:
        for before, after in itertools.pairwise(numbered):
            if int(before[2]) > int(after[2]):  # m1, m10, m2 would meet the wrong rows of the matrix
                raise ValueError(f"{path}: column {before[0]} comes before {after[0]}; sort them, or delete the header")
    if stamps and (np.diff(frames_of(stamps)[0]) < 0).any():
        warnings.warn(f"{path} is tracked from top to bottom, but its oldest rows are not first", stacklevel=1)
    return values


def has_decimal_points(path: Path) -> bool:
    """Whether some number has a point that cannot be one between thousands."""
    rows, delimiter = _rows_in(path, None)
    pointed = (cell for row in rows for cell in row.cells if "." in cell and _MEANT_AS_NUMBER.fullmatch(cell))
    return any(delimiter == "," or not _GROUPED["comma"].fullmatch(cell) for cell in pointed)


def _rows_in(path: Path, decimal: str | None) -> tuple[list[Row], str]:
    import charset_normalizer

    if path.stat().st_size > MAX_CSV_BYTES:
        raise ValueError(f"{path} is larger than {MAX_CSV_BYTES >> 20} MiB, the limit for text; save it as .npz")
    matches = charset_normalizer.from_bytes(path.read_bytes(), cp_isolation=_ENCODINGS, threshold=math.inf)
    # The library ranks them as prose, and takes a short table in UTF-8 for Chinese in UTF-16. We expect digits.
    text = max(map(str, matches), key=lambda text: sum(map(text.count, "0123456789")) / (len(text) or 1))
    with parsing(path, "CSV"):
        return _split_rows(text, decimal)


def _split_rows(text: str, decimal: str | None) -> tuple[list[Row], str]:
    """The cells, in lower case, of each line that is no blank or comment; and the delimiter between them."""
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).lower()
    if " " in text:  # a time stamp is one cell, also where spaces separate the cells
        text = _WORDED_DATE.sub(lambda date: re.sub(r"\W+", "_", date[0]), _SPACE_IN_TIME.sub(r"\1", text))
    lines = ["" if _COMMENT.match(line) else line for line in re.split(r"\n|\r(?:\r{0,2}\n)?", text)]
    # The delimiter is that of the last lines, which are data whatever the title holds.
    last = ([line for line in lines if re.search(r"\d", line)] or list(filter(None, lines)))[-2:]
    sample = "\n".join(re.sub(r'"[^"]*"', "0", line) for line in last)  # quoted cells may hold any character
    marks = ";|," if ",\t" in sample or "\t," in sample else ";|\t,"  # a tab beside a comma only pads
    comma_is_decimal = decimal == "comma" and '"' not in text and not any(map(_COMMAS_BETWEEN.search, lines))
    delimiter = next((mark for mark in marks if mark in sample), " ")
    delimiter = " " if delimiter == "," and (comma_is_decimal or _SPACED_NUMBERS.search(sample)) else delimiter
    lines = [line.strip() if delimiter == " " else line for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if row.cells and (row.cells != [""] or '"' in lines[row.line - 1])], delimiter


def _holds_data(cells: Sequence[str]) -> bool:
    return any(map(_MEANT_AS_NUMBER.fullmatch, cells)) or (any(cells) and set(cells) <= _MISSING)


def _without_heading(path: Path, rows: list[Row], has_header: bool | None) -> tuple[list[str], list[Row]]:
    """Split off the columns' names, and drop the titles and units around them."""
    if (start := next((index for index, row in enumerate(rows) if _holds_data(row.cells)), None)) is None:
        raise ValueError(f"{path} holds no numbers")
    first, titles = rows[start], [index for index in range(start) if any(rows[index].cells)]
    width = sum(map(bool, first.cells))
    headers = [row.cells for row in rows[:start] if sum(map(bool, row.cells)) >= max(width - 1, min(width, 2))]
    if headers:  # rows of empty cells below a header may be dropped frames
        return headers[0], rows[titles[-1] + 1 :]
    below = rows[start + 1].cells[0] if start + 1 < len(rows) else ""
    if _INDEX_NAME.fullmatch(first.cells[0]) or (_DATE_OR_TIME.search(below) and not re.search(r"\d", first.cells[0])):
        return first.cells, rows[start + 1 :]  # sensors are often named by numbers
    labels = [cell for cell in first.cells if cell and not _INDEX_NAME.fullmatch(cell) and not _SUMMARY.fullmatch(cell)]
    if len(labels) > 1 and labels in ([str(n + base) for n in range(len(labels))] for base in (0, 1)):
        whole = all(re.fullmatch(r"-?\d*", cell) for row in rows[start : start + 9] for cell in row.cells)
        if has_header is None and whole and len(labels) < _MIN_COUNTING_LABELS:
            raise ValueError(f"{path}, line {first.line}: data, or numbered columns? Pass --header or --no-header")
        if has_header is not False:
            return first.cells, rows[start + 1 :]
    return [], rows[start:] if titles else rows


def _data_rows(path: Path, rows: list[Row], empty_rows: str | None) -> list[Row]:
    """Drop rows that are headed "Total", "Mean" or the like, unless all are: then that is what was measured."""
    labels = {row.line: next(filter(None, row.cells)) for row in rows if any(row.cells)}
    if not labels:
        raise ValueError(f"{path} holds no numbers below its header")
    summaries = {line: label for line, label in labels.items() if _SUMMARY.fullmatch(label)}
    if 0 < len(summaries) < len(labels):
        listed = ", ".join(f"line {line} ({label})" for line, label in list(summaries.items())[:8])
        warnings.warn(f"{path}: summary rows were skipped: {listed}", stacklevel=1)
        rows = [row for row in rows if row.line not in summaries]
    # A row of empty cells is how a spreadsheet writes a gap, and also how pandas writes a dropped frame.
    filled, empty = [row for row in rows if row.line in labels], [row.line for row in rows if row.line not in labels]
    if empty and empty_rows is None:
        where, fix = f"{path}, line {empty[0]}", "Pass --empty-rows skip or --empty-rows missing"
        if empty[0] < filled[-1].line:
            raise ValueError(f"{where}: is this row of empty cells a gap, or missing measurements? {fix}")
        warnings.warn(f"{where}: empty rows at the end were skipped; --empty-rows missing keeps them", stacklevel=1)
    return rows if empty_rows == "missing" else filled


def _data_columns(path: Path, header: list[str], rows: list[Row]) -> tuple[dict[int, str], Sequence[str], list[int]]:
    """The data columns' names, each row's label, and the columns of its time. Notes and summaries are no data."""
    width = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            hint = "leave a missing value empty or write NaN"
            raise ValueError(f"{path}, line {line}: {len(cells)} cells where most rows have {width}; {hint}")
    columns = list(zip(*(row.cells for row in rows), strict=False))
    if 0 < len(header) == width - 1 and not any(map(_holds_data, columns[:2])) and _holds_data(columns[-1]):
        header = ["", *header]  # a date and a time under one name
    names = header + [""] * width
    used = [index for index in range(width) if names[index] or any(columns[index])]
    if used[0] > 0 and not header:
        warnings.warn(f"{path}: empty columns at the left were skipped; write NaN for missing values", stacklevel=1)
    dated = [index for index in used if _DATE_OR_TIME.search(columns[index][0])]
    timed = {index: found[1] for index in used if (found := _TIME_NAME.fullmatch(names[index]))}
    t_is_temperature = bool(dated or set(timed.values()) - {"t"})  # as it is beside another time

    def is_label(index: int) -> bool:
        unnamed_index = index == 0 and len(header) > 1 and not names[0]  # as pandas and R write it
        notes = len(rows) > 1 and any(columns[index]) and not _holds_data(columns[index])
        is_named = bool(_INDEX_NAME.fullmatch(names[index])) and not (timed.get(index) == "t" and t_is_temperature)
        return unnamed_index or notes or is_named

    if not (kept := [index for index in range(used[0], used[-1] + 1) if not is_label(index)]):
        raise ValueError(f"{path} holds only times, frame numbers or notes")
    labels = next(filter(any, columns[: kept[0]]), [""] * len(rows))
    if 0 < len(summaries := [names[index] for index in kept if _SUMMARY.fullmatch(names[index])]) < len(kept):
        warnings.warn(f"{path}: summary columns were skipped: {', '.join(summaries[:8])}", stacklevel=1)
        kept = [index for index in kept if not _SUMMARY.fullmatch(names[index])]
        while kept[-1] not in used and len(kept) > 1:  # a gap before them
            kept.pop()
    # A date and a time of day may have a column each. Without them, the time is the one column that is named so.
    dated, named = sorted(set(dated) - set(kept)), sorted(timed.keys() - set(kept))
    return {index: names[index] for index in kept}, labels, dated or named * (len(named) == 1)


def _check_no_summary(path: Path, values: np.ndarray, rows: list[Row], labels: Sequence[str], names: list[str]) -> None:
    """Refuse a summary whose heading is missing, or is no word known here."""
    word = next((at for at, label in enumerate(labels) if label not in _MISSING and not re.search(r"\d", label)), 0)
    if word and all(map(_MEANT_AS_NUMBER.fullmatch, labels[:word])):
        where = f"{path}, line {rows[word].line}"
        raise ValueError(f"{where}: {labels[word][:40]!r} is no frame number; delete a summary, or number a frame")
    for lines, headings, what in ((values, labels, "row"), (values.T, names, "column")):
        for index in range(max(len(lines) - 2, 2), len(lines)):
            first, own = (re.sub(r"[\d.,]+", "#", headings[at]) for at in (0, index))
            if (not own or own != first) and (kind := _summary_kind(lines[index], lines[:index])):  # if not numbered
                where = f"line {rows[index].line}" if what == "row" else f"column {index + 1} of its numbers"
                advice = f"delete it, or if it is data, number every {what} or save the table as .npy"
                raise ValueError(f"{path}, {where}: this {what} is the {kind} of those before it; {advice}")


@np.errstate(all="ignore")
def _summary_kind(line: np.ndarray, before: np.ndarray) -> str | None:
    """Whether the `line` is the sum or the mean of those `before` it."""
    known = np.isfinite(line) & np.isfinite(before).any(0)
    line, before = line[known], before[:, known]
    tolerance = _SUMMARY_TOLERANCE * np.nanstd(before, 0)
    is_repeat = (np.abs(before - line) <= tolerance).all(1).any()  # as in a still or periodic scene
    if is_repeat or len(np.unique(line[line != 0])) < _SUMMARY_MIN_VALUES:
        return None
    summaries = {"sum": np.nansum(before, 0), "mean": np.nanmean(before, 0)}
    return next((kind for kind, each in summaries.items() if np.allclose(each, line, 1e-9, tolerance)), None)


def _numbers(path: Path, rows: list[Row], delimiter: str, decimal: str | None) -> np.ndarray:
    """By each convention that may be meant, for as long as it fits. Those that last must agree."""
    may_be_one_number = (len(cells) == 2 and _DECIMAL_COMMA.fullmatch(",".join(cells)) for _, cells in rows)
    if decimal is None and delimiter == "," and all(may_be_one_number):
        raise AmbiguousDecimal(path, rows[0].line, ",".join(rows[0].cells))
    has_commas = any("," in cell for row in rows for cell in row.cells)
    decimal = "point" if delimiter == "," and not has_commas else decimal
    marks = [decimal] if decimal else ["comma", "point"] if has_commas or delimiter in ";|\t" else ["point"]
    tables: dict[str, list[np.ndarray]] = {mark: [] for mark in marks}
    for row in rows:
        for mark in list(tables):
            try:
                tables[mark].append(_row_values(row, mark))
            except ValueError as error:
                del tables[mark]
                if not tables:
                    raise ValueError(f"{path}, {error}") from None
    *others, values = map(np.array, tables.values())
    for at, column in np.argwhere(np.nan_to_num(others[0]) != np.nan_to_num(values)) if others else ():
        raise AmbiguousDecimal(path, rows[at].line, rows[at].cells[column])
    return values


def _row_values(row: Row, decimal: str) -> np.ndarray:
    """Real or complex, with NaN for missing cells. `decimal` is "point" or "comma"."""
    if decimal == "point" and "_" not in "".join(row.cells):
        with contextlib.suppress(ValueError):
            return np.array(row.cells, np.float64)
    return np.array([np.nan if cell in _MISSING else _value(row.line, cell, decimal) for cell in row.cells])


def _value(line: int, cell: str, decimal: str) -> float | complex:
    separators = ",' " if decimal == "point" else ".' "
    text = cell.translate(str.maketrans("", "", separators)) if _GROUPED[decimal].fullmatch(cell) else cell
    try:
        if separators[0] in text or "_" in text:  # Python would take 2_0 for 20
            raise ValueError
        if (text := text.replace(",", ".")).endswith(("i", "j", "i)", "j)")):
            return complex(re.sub(r"i(?=\)?$)", "j", text.replace(" ", "").replace("+-", "-")))
        return float(text)
    except ValueError:
        raise ValueError(f"line {line}: {cell[:40]!r} cannot be read as a number; correct it, or write NaN") from None


def standard_input() -> io.BufferedReader:
    return _buffered(sys.stdin)


@functools.lru_cache(1)
def _buffered(text: Any) -> io.BufferedReader:
    """A reader of our own, since Python aborts at its exit if a thread still waits on that of `sys.stdin`."""
    try:
        return open(text.fileno(), "rb", closefd=False)
    except OSError:
        return io.BufferedReader(text.buffer)


def piped_rows(decimal: str | None = None, shape: Shape | None = None) -> StoredArray:
    """An array whose shape counts only its first row, which this waits for. A row may be a picture of this `shape`."""
    rows = ReadOnce(lambda: (row.reshape(shape or -1) for row in _rows(standard_input(), decimal, shape)))
    if (first := next(rows(), None)) is None:
        raise ValueError(f"{LABEL} holds no rows of numbers")
    return StoredArray(LABEL, (1, *first.shape), first.itemsize, lambda: first[None], rows)


def _rows(source: io.BufferedReader, decimal: str | None, shape: Shape | None) -> Frames:
    """Headings before the first row are skipped. No later row can settle the convention, so a point is the default."""
    first: np.ndarray | None = None
    for number, line in enumerate(iter(lambda: source.readline(_LONGEST_LINE), b""), 1):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"line {number} is longer than {_LONGEST_LINE >> 20} MiB")
        with parsing(f"line {number}", "CSV"):
            rows, _ = _split_rows(line.decode(errors="replace"), decimal)
        for _, cells in rows:
            if first is None and any(cells) and not _holds_data(cells):
                continue
            if decimal is None and "," in "".join(cells):
                raise ValueError(f"line {number} has a comma within a number; pass --decimal comma or --decimal point")
            row = _row_values(Row(number, cells), decimal or "point")
            first = row if first is None else first
            if len(row) != math.prod(shape or first.shape):
                expected = f"a picture is {shape}" if shape else f"the first row has {len(first)}"
                raise ValueError(f"line {number} has {len(row)} readings, but {expected}")
            if np.iscomplexobj(row) and not np.iscomplexobj(first):
                raise ValueError(f"line {number} is complex, but the first row is real; write that as 1+0j")
            yield row.astype(first.dtype)
