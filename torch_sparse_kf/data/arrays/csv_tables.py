"""Tables of numbers as spreadsheets and people write them. What could be read in two ways is refused.

A pipe's rows are parsed as a file's. `pandas.read_csv` would pad a short row, and take 1,5 for 15 where commas may
separate thousands.
"""

import calendar
import collections
import csv
import functools
import io
import itertools
import math
import re
import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_sparse_kf.data.acquisition import ReadOnce
from torch_sparse_kf.data.arrays.dates import frames_of, in_time_order
from torch_sparse_kf.data.arrays.stored import StoredArray
from torch_sparse_kf.data.parsing import parsing

CSV_SUFFIXES = frozenset({".csv", ".tsv", ".txt"})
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
_WORD_AMONG_NUMBERS = re.compile(r"\b(\d\d?\.? )?([a-z]{3})[a-z]*\.? (\d\d?,? )?\d{4}\b")  # such as 11 March 2024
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
PIPE = Path("-")
LABEL = "standard input"
_LONGEST_LINE = 2**26


class AmbiguousDecimal(ValueError):
    """A table reads differently with decimal points and with decimal commas."""

    def __init__(self, path: Path, line: int, text: str) -> None:
        fix = "pass --decimal point or --decimal comma"
        super().__init__(f"{path}, line {line}: {text!r} can be read in two ways; {fix}")


class BadCell(ValueError):
    """A cell is no number."""

    def __init__(self, line: int, cell: str) -> None:
        super().__init__(f"line {line}: {cell[:40]!r} cannot be read as a number; correct it, or write NaN")
        self.line = line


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
    rows = _without_empty_rows(path, _without_summary_rows(path, rows), empty_rows)
    kept, label_column = _data_columns(path, names, rows)
    data = [Row(row.line, [row.cells[index] for index in kept]) for row in rows]
    values = _numbers(path, data, delimiter, decimal)
    _check_no_summary(path, values, rows, label_column, list(kept.values()))
    stamps = _stamps(names, rows if sites else rows[:_CHECKED_ROWS], kept) if len(rows) > 1 else []
    if sites:
        return in_time_order(path, values, stamps, fill=empty_rows != "skip") if stamps else values
    _check_order(path, list(kept.values()))
    if stamps and (np.diff(frames_of(stamps)[0]) < 0).any():
        warnings.warn(f"{path} is tracked from top to bottom, but its oldest rows are not first", stacklevel=1)
    return values


def _stamps(names: list[str], rows: list[Row], kept: Collection[int]) -> list[str]:
    """Each row's date and time of day, which may have a column each; or else the one column that is named as a time."""
    labels = [index for index in range(len(rows[0].cells)) if index not in kept]
    dated = [index for index in labels if _DATE_OR_TIME.search(rows[0].cells[index])]
    named = [index for index in labels if index < len(names) and _TIME_NAME.fullmatch(names[index])]
    columns = dated or named * (len(named) == 1)
    return [" ".join(row.cells[index] for index in columns) for row in rows] if columns else []


def has_decimal_points(path: Path) -> bool:
    """Whether some number has a point that cannot be one between thousands."""
    rows, delimiter = _rows_in(path, None)
    pointed = (cell for row in rows for cell in row.cells if "." in cell and _is_number(cell))
    return any(delimiter == "," or not _GROUPED["comma"].fullmatch(cell) for cell in pointed)


def _rows_in(path: Path, decimal: str | None) -> tuple[list[Row], str]:
    import charset_normalizer

    if path.stat().st_size > MAX_CSV_BYTES:
        raise ValueError(f"{path} is larger than {MAX_CSV_BYTES >> 20} MiB, the limit for text; save it as .npz")
    matches = charset_normalizer.from_bytes(path.read_bytes(), cp_isolation=_ENCODINGS, threshold=math.inf)
    # The library ranks them as prose, and takes a short table in UTF-8 for Chinese in UTF-16. We expect digits.
    text = max(map(str, matches), key=lambda text: sum(map(text.count, "0123456789")) / (len(text) or 1))
    with parsing(path, "CSV"):
        return split_rows(text, decimal)


def split_rows(text: str, decimal: str | None) -> tuple[list[Row], str]:
    """The cells, in lower case, of each line that is no blank or comment; and the delimiter between them."""
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).lower()
    if " " in text:  # a time stamp is one cell, also where spaces separate the cells
        text = _WORD_AMONG_NUMBERS.sub(_as_one_word_if_date, _SPACE_IN_TIME.sub(r"\1", text))
    lines = ["" if _COMMENT.match(line) else line for line in re.split(r"\n|\r(?:\r{0,2}\n)?", text)]
    may_be_decimal = '"' not in text and not any(_COMMAS_BETWEEN.search(line) for line in lines)
    delimiter = _delimiter(lines, comma_is_decimal=decimal == "comma" and may_be_decimal)
    lines = [line.strip() if delimiter == " " else line for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if row.cells and (row.cells != [""] or '"' in lines[row.line - 1])], delimiter


def _as_one_word_if_date(found: re.Match[str]) -> str:
    return re.sub(r"\W+", "_", found[0]) if found[2].title() in calendar.month_abbr else found[0]


def _delimiter(lines: list[str], *, comma_is_decimal: bool) -> str:
    """That of the last lines, which are data whatever the title holds."""
    last = ([line for line in lines if re.search(r"\d", line)] or list(filter(None, lines)))[-2:]
    sample = "\n".join(re.sub(r'"[^"]*"', "0", line) for line in last)  # quoted cells may hold any character
    marks = ";|," if ",\t" in sample or "\t," in sample else ";|\t,"  # a tab beside a comma only pads
    delimiter = next((mark for mark in marks if mark in sample), " ")
    return " " if delimiter == "," and (comma_is_decimal or _SPACED_NUMBERS.search(sample)) else delimiter


def _is_number(cell: str) -> bool:
    return _MEANT_AS_NUMBER.fullmatch(cell) is not None


def holds_data(cells: list[str]) -> bool:
    return any(map(_is_number, cells)) or (any(cells) and set(cells) <= _MISSING)


def _without_heading(path: Path, rows: list[Row], has_header: bool | None) -> tuple[list[str], list[Row]]:
    """Split off the columns' names, and drop the titles and units around them."""
    start = next((index for index, row in enumerate(rows) if holds_data(row.cells)), None)
    if start is None:
        raise ValueError(f"{path} holds no numbers")
    first, titles = rows[start], [index for index in range(start) if any(rows[index].cells)]
    width = sum(map(bool, first.cells))
    headers = [
        rows[index].cells for index in titles if sum(map(bool, rows[index].cells)) >= max(width - 1, min(width, 2))
    ]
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


def _without_summary_rows(path: Path, rows: list[Row]) -> list[Row]:
    """Drop rows that are headed "Total", "Mean" or the like, unless all are: then that is what was measured."""
    labels = [next(filter(None, row.cells), "") for row in rows]
    summaries = {row.line: label for row, label in zip(rows, labels, strict=True) if _SUMMARY.fullmatch(label)}
    if not summaries or len(summaries) == sum(map(bool, labels)):
        return rows
    listed = ", ".join(f"line {line} ({label})" for line, label in list(summaries.items())[:8])
    warnings.warn(f"{path}: summary rows were skipped: {listed}", stacklevel=1)
    return [row for row in rows if row.line not in summaries]


def _without_empty_rows(path: Path, rows: list[Row], meaning: str | None) -> list[Row]:
    """A row of empty cells is how a spreadsheet writes a gap, and also how pandas writes a dropped frame."""
    filled, empty = [row for row in rows if any(row.cells)], [row for row in rows if not any(row.cells)]
    if not filled:
        raise ValueError(f"{path} holds no numbers below its header")
    if empty and meaning is None:
        where = f"{path}, line {empty[0].line}"
        if empty[0].line < filled[-1].line:
            fix = "Pass --empty-rows skip or --empty-rows missing"
            raise ValueError(f"{where}: is this row of empty cells a gap, or missing measurements? {fix}")
        warnings.warn(f"{where}: empty rows at the end were skipped; --empty-rows missing keeps them", stacklevel=1)
    return rows if meaning == "missing" else filled


def _data_columns(path: Path, header: list[str], rows: list[Row]) -> tuple[dict[int, str], int | None]:
    """The data columns' names, and a column that labels the rows. Times, notes, summaries and margins are no data."""
    width = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            hint = "leave a missing value empty or write NaN"
            raise ValueError(f"{path}, line {row.line}: {len(row.cells)} cells where most rows have {width}; {hint}")
    columns = list(zip(*(row.cells for row in rows), strict=False))
    if 0 < len(header) == width - 1 and not any(holds_data(list(column)) for column in columns[:2]):
        header = ["", *header] if holds_data(list(columns[-1])) else header  # a date and a time under one name
    names = header + [""] * width
    used = [index for index in range(width) if names[index] or any(columns[index])]
    if used[0] > 0 and not header:
        warnings.warn(f"{path}: empty columns at the left were skipped; write NaN for missing values", stacklevel=1)

    def is_label(index: int) -> bool:
        unnamed_index = index == 0 and len(header) > 1 and not names[0]  # as pandas and R write it
        notes = len(rows) > 1 and any(columns[index]) and not holds_data(list(columns[index]))
        is_named = _INDEX_NAME.fullmatch(names[index]) is not None
        if is_named and re.match(r"t(?![a-z])", names[index]):  # beside another time, T is a temperature
            is_named = not any(_DATE_OR_TIME.search(columns[at][0]) or _is_time_word(names[at]) for at in used)
        return unnamed_index or notes or is_named

    kept = [index for index in range(used[0], used[-1] + 1) if not is_label(index)]
    if not kept:
        raise ValueError(f"{path} holds only times, frame numbers or notes")
    label_column = next((index for index in range(used[0], kept[0]) if any(columns[index])), None)
    summaries = [index for index in kept if _SUMMARY.fullmatch(names[index])]
    if 0 < len(summaries) < len(kept):
        listed = ", ".join(names[index] for index in summaries[:8])
        warnings.warn(f"{path}: summary columns were skipped: {listed}", stacklevel=1)
        kept = [index for index in kept if not _SUMMARY.fullmatch(names[index])]
        while not names[kept[-1]] and not any(columns[kept[-1]]) and len(kept) > 1:  # a gap before them
            kept.pop()
    return {index: names[index] for index in kept}, label_column


def _is_time_word(name: str) -> bool:
    return (found := _TIME_NAME.fullmatch(name)) is not None and found[1] != "t"


def _check_no_summary(
    path: Path, values: np.ndarray, rows: list[Row], label_column: int | None, names: list[str]
) -> None:
    """Refuse a summary whose heading is missing, or is no word known here."""
    labels = ["" if label_column is None else row.cells[label_column] for row in rows]
    words = [
        index for index, label in enumerate(labels) if label and not re.search(r"\d", label) and label not in _MISSING
    ]
    if words and words[0] > 0 and all(map(_is_number, labels[: words[0]])):
        where = f"{path}, line {rows[words[0]].line}"
        raise ValueError(f"{where}: {labels[words[0]][:40]!r} is no frame number; delete a summary, or number a frame")
    for lines, headings, what in ((values, labels, "row"), (values.T, names, "column")):
        if (found := _summary_among(lines)) is None:
            continue
        index, kind = found
        first, own = (re.sub(r"[\d.,]+", "#", headings[at]) for at in (0, index))
        if not own or own != first:  # numbered like the others, it is data
            where = f"line {rows[index].line}" if what == "row" else f"column {index + 1} of its numbers"
            advice = f"delete it, or if it is data, number every {what} or save the table as .npy"
            raise ValueError(f"{path}, {where}: this {what} is the {kind} of those before it; {advice}")


def _summary_among(lines: np.ndarray) -> tuple[int, str] | None:
    """Which of the last two rows of `lines` is the sum or the mean of all before it, and which of the two it is."""
    for index in range(max(len(lines) - 2, 2), len(lines)):
        line, before = lines[index], lines[:index]
        known = np.isfinite(line) & np.isfinite(before).any(0)
        line, before = line[known], before[:, known]
        if len(np.unique(line[line != 0])) < _SUMMARY_MIN_VALUES:
            continue
        with np.errstate(all="ignore"):
            tolerance = _SUMMARY_TOLERANCE * np.nanstd(before, 0)
            if (np.abs(before - line) <= tolerance).all(1).any():  # a still or periodic scene repeats itself
                continue
            for name, summary in (("sum", np.nansum(before, 0)), ("mean", np.nanmean(before, 0))):
                if (np.abs(summary - line) <= tolerance + 1e-9 * np.abs(line)).all():
                    return index, name
    return None


def _check_order(path: Path, names: list[str]) -> None:
    """Columns count by position, so m1, m10, m2 would meet the wrong rows of the matrix."""
    numbered = [found for name in names if (found := re.fullmatch(r"(\D*)(\d{1,18})", name))]
    if len(numbered) == len(names) and len({found[1] for found in numbered}) == 1:
        for before, after in itertools.pairwise(numbered):
            if int(before[2]) > int(after[2]):
                raise ValueError(f"{path}: column {before[0]} comes before {after[0]}; sort them, or delete the header")


def _numbers(path: Path, rows: list[Row], delimiter: str, decimal: str | None) -> np.ndarray:
    may_be_one_number = (len(cells) == 2 and _DECIMAL_COMMA.fullmatch(",".join(cells)) for _, cells in rows)
    if decimal is None and delimiter == "," and all(may_be_one_number):
        raise AmbiguousDecimal(path, rows[0].line, ",".join(rows[0].cells))
    has_commas = any("," in cell for row in rows for cell in row.cells)
    decimal = "point" if delimiter == "," and not has_commas else decimal
    marks = [decimal] if decimal else ["point", "comma"] if has_commas or delimiter in ";|\t" else ["point"]
    tables, errors = [], []
    for mark in marks:
        try:
            tables.append(np.array([row_values(row, mark) for row in rows]))
        except BadCell as error:
            errors.append(error)
    if not tables:  # the convention that got furthest is the one that was meant
        raise ValueError(f"{path}, {max(errors, key=lambda error: error.line)}")
    differs = np.argwhere(np.nan_to_num(tables[0]) != np.nan_to_num(tables[-1]))
    if len(differs):
        row, column = differs[0]
        raise AmbiguousDecimal(path, rows[row].line, rows[row].cells[column])
    return tables[0]


def row_values(row: Row, decimal: str) -> np.ndarray:
    """Real or complex, with NaN for missing cells. `decimal` is "point" or "comma"."""
    if decimal == "point" and "_" not in "".join(row.cells):
        try:
            return np.array(row.cells, np.float64)
        except ValueError:
            pass
    values = []
    for cell in row.cells:
        try:
            values.append(_value(cell, decimal))
        except ValueError:
            raise BadCell(row.line, cell) from None
    return np.array(values)


def _value(cell: str, decimal: str) -> float | complex:
    if cell in _MISSING:
        return np.nan
    separators = ",' " if decimal == "point" else ".' "
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.translate(str.maketrans("", "", separators))
    if separators[0] in cell or "_" in cell:  # Python would take 2_0 for 20
        raise ValueError(cell)
    cell = cell.replace(",", ".")
    if cell.endswith(("i", "j", "i)", "j)")):
        return complex(re.sub(r"i(?=\)?$)", "j", cell.replace(" ", "").replace("+-", "-")))
    return float(cell)


def standard_input() -> io.BufferedReader:
    return _buffered(sys.stdin)


@functools.lru_cache(1)
def _buffered(text: Any) -> io.BufferedReader:
    """A reader of our own, since Python aborts at its exit if a thread still waits on that of `sys.stdin`."""
    try:
        return open(text.fileno(), "rb", closefd=False)
    except OSError:
        return io.BufferedReader(text.buffer)


def piped_rows(decimal: str | None = None, shape: tuple[int, ...] | None = None) -> StoredArray:
    """An array whose shape counts only its first row, which this waits for. A row may be a picture of this `shape`."""
    rows = ReadOnce(lambda: _rows(standard_input(), decimal))
    if (first := next(rows(), None)) is None:
        raise ValueError(f"{LABEL} holds no rows of numbers")
    if shape is not None and math.prod(shape) != len(first):
        raise ValueError(f"{LABEL} has rows of {len(first)} readings, which do not make pictures {shape}")
    each = shape or first.shape
    return StoredArray(
        LABEL,
        (1, *each),
        first.itemsize,
        lambda: first.reshape(1, *each),
        lambda: (row.reshape(each) for row in rows()),
    )


def _rows(source: io.BufferedReader, decimal: str | None) -> Iterator[np.ndarray]:
    """Headings before the first row are skipped. No later row can settle the convention, so a point is the default."""
    first: np.ndarray | None = None
    for number, line in enumerate(iter(lambda: source.readline(_LONGEST_LINE), b""), 1):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"line {number} is longer than {_LONGEST_LINE >> 20} MiB")
        with parsing(f"line {number}", "CSV"):
            rows, _ = split_rows(line.decode(errors="replace"), decimal)
        for _, cells in rows:
            if first is None and any(cells) and not holds_data(cells):
                continue
            if decimal is None and "," in "".join(cells):
                raise ValueError(f"line {number} has a comma within a number; pass --decimal comma or --decimal point")
            row = row_values(Row(number, cells), decimal or "point")
            first = row if first is None else first
            if len(row) != len(first):
                raise ValueError(f"line {number} has {len(row)} readings, but the first row has {len(first)}")
            if np.iscomplexobj(row) and not np.iscomplexobj(first):
                raise ValueError(f"line {number} is complex, but the first row is real; write that as 1+0j")
            yield row.astype(first.dtype)
