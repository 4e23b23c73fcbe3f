"""Tables of numbers as spreadsheets and people write them. What could be read in two ways is refused."""

import codecs
import collections
import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from torch_sparse_kf.data._input import parsing

CSV_SUFFIXES = frozenset({".csv", ".tsv", ".txt"})
MAX_CSV_BYTES = 2**28
_MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none"})
_INDEX_NAMES = frozenset({"", "#", "frame", "frames", "index", "t", "time", "timestamp"})
_STARTS_AS_NUMBER = re.compile(r"\(?[-+]?([.,]?\d[-+\d.,'eij )]*|nan\S*|inf(inity)?)")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class CsvOptions:
    """Answers for files that leave a doubt; `load_measurements` describes them."""

    decimal: str | None = None
    header: bool | None = None
    empty_rows: str | None = None


def read_csv(path: Path, options: CsvOptions) -> np.ndarray:
    """The table as a 2-D array, with NaN for empty cells."""
    rows, delimiter = _split(path, _decode(path), options.decimal)
    header, rows = _without_heading(path, rows, options.header)
    rows = _without_margins(path, header, _without_empty_rows(path, rows, options.empty_rows))
    return _numbers(path, rows, delimiter, options.decimal)


def _decode(path: Path) -> str:
    if path.stat().st_size > MAX_CSV_BYTES:
        raise ValueError(f"{path} is larger than {MAX_CSV_BYTES >> 20} MiB, the limit for text; save it as .npz")
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # code pages agree on digits, and titles do not matter
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    return text.translate(_TYPOGRAPHY).lower()


def _split(path: Path, text: str, decimal: str | None) -> tuple[list[_Row], str]:
    lines = ["" if line.lstrip().startswith(("%", "sep=")) else line for line in re.split(r"\r*\n|\r", text)]
    lines = ["" if line.lstrip().startswith("#") and not line.lstrip().startswith("#n/a") else line for line in lines]
    # The last lines are data, whatever the title holds. Quoted cells may hold any character.
    sample = "\n".join([re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines if re.search(r"\d", line)][-2:])
    marks = ";|\t," if ";" in sample or "|" in sample or not re.search(r",\t|\t,", sample) else ","
    delimiter = next((mark for mark in marks if mark in sample), " ")
    if delimiter == "," and ((decimal == "comma" and '"' not in text) or re.search(r"\d +-?\d", sample)):
        delimiter = " "
    lines = [line.strip() if delimiter == " " else line for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True, strict=False)
    with parsing(path, "CSV"):
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if row.cells and (row.cells != [""] or '"' in lines[row.line - 1])], delimiter


def _is_number(cell: str) -> bool:
    return _STARTS_AS_NUMBER.fullmatch(cell) is not None


def _without_heading(path: Path, rows: list[_Row], has_header: bool | None) -> tuple[list[str], list[_Row]]:
    """Split off titles and the header: the rows above the first that holds a number or marks a missing one."""

    def is_data(row: _Row) -> bool:
        words = set(row.cells) - {""}
        return any(map(_is_number, words)) or (bool(words) and words <= _MISSING)

    start = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise ValueError(f"{path} holds no numbers")
    # Rows of empty cells just above the numbers may be dropped frames, unless they set a header apart.
    titles = [index for index in range(start) if any(rows[index].cells)]
    header, body = (rows[titles[-1]].cells, rows[titles[-1] + 1 :]) if titles else ([], rows)
    first = rows[start]
    if len(header) == len(first.cells) and all(header[1:]):
        return header, body
    labels = first.cells[1:] if first.cells[0] in _INDEX_NAMES else first.cells
    counts = len(labels) > 1 and labels in ([str(n + base) for n in range(len(labels))] for base in (0, 1))
    if has_header is None and counts:
        others = (cell for row in rows[start + 1 : start + 9] for cell in row.cells)
        if all(re.fullmatch(r"-?\d*", cell) for cell in others):
            raise ValueError(f"{path}, line {first.line}: data, or numbered columns? Pass --header or --no-header")
        has_header = True
    return (first.cells, rows[start + 1 :]) if has_header else ([], body)


def _without_empty_rows(path: Path, rows: list[_Row], meaning: str | None) -> list[_Row]:
    """A row of empty cells is how a spreadsheet writes a gap, and also how pandas writes a dropped frame."""
    empty = [row for row in rows if not any(row.cells)]
    if empty and meaning is None:
        fix = "pass --empty-rows skip, or --empty-rows missing"
        raise ValueError(f"{path}, line {empty[0].line}: is this row of empty cells a gap or a dropped frame? {fix}")
    kept = rows if meaning == "missing" else [row for row in rows if any(row.cells)]
    if not kept:
        raise ValueError(f"{path} holds no numbers below its header")
    return kept


def _without_margins(path: Path, header: list[str], rows: list[_Row]) -> list[_Row]:
    """Drop a column of frame numbers or names, and columns at either side that have neither a name nor a value."""
    filled = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) < filled or any(row.cells[filled:]):
            hint = "leave a missing value empty or write NaN"
            raise ValueError(f"{path}, line {row.line}: {len(row.cells)} cells where most rows have {filled}; {hint}")
    names = header + [""] * filled
    used = [column for column in range(filled) if names[column] or any(row.cells[column] for row in rows)]
    first, last = used[0], used[-1]
    labels = [row.cells[first] for row in rows]
    named_as_index = bool(header) and re.sub(r"\s*[(\[].*", "", names[first]) in _INDEX_NAMES
    if first < last and (named_as_index or not any(_is_number(label) or label in _MISSING for label in labels)):
        first += 1
    return [_Row(row.line, row.cells[first : last + 1]) for row in rows]


def _numbers(path: Path, rows: list[_Row], delimiter: str, decimal: str | None) -> np.ndarray:
    if decimal is None and delimiter == "," and all(_may_be_one_number(row.cells) for row in rows):
        _ask_for_decimal(path, rows[0].line, ",".join(rows[0].cells))
    has_commas = any("," in cell for row in rows for cell in row.cells)
    marks = [decimal] if decimal else ["point", "comma"] if has_commas or delimiter in ";|\t" else ["point"]
    readings, errors = [], []
    for mark in marks:
        try:
            readings.append(np.array([_row_values(row, mark) for row in rows]))
        except ValueError as error:
            errors.append(error.args)
    if not readings:
        line, cell = max(errors)  # the reading that got furthest is the one that was meant
        raise ValueError(f"{path}, line {line}: {cell[:40]!r} is not a number like those before it")
    differs = np.argwhere(np.nan_to_num(readings[0]) != np.nan_to_num(readings[-1]))
    if len(differs):
        row, column = differs[0]
        _ask_for_decimal(path, rows[row].line, rows[row].cells[column])
    return readings[0]


def _may_be_one_number(cells: list[str]) -> bool:
    return re.fullmatch(r"[-+]?\d+,\d+(e[-+]?\d+)?", ",".join(cells)) is not None and len(cells) == 2


def _ask_for_decimal(path: Path, line: int, text: str) -> NoReturn:
    raise ValueError(f"{path}, line {line}: {text!r} can be read in two ways; pass --decimal point or --decimal comma")


def _row_values(row: _Row, decimal: str) -> np.ndarray:
    if decimal == "point":
        try:
            return np.array(row.cells, np.float64)
        except ValueError:
            pass
    values = []
    for cell in row.cells:
        try:
            values.append(_value(cell, decimal))
        except ValueError:
            raise ValueError(row.line, cell) from None
    return np.array(values)


def _value(cell: str, decimal: str) -> float | complex:
    if cell in _MISSING:
        return np.nan
    separators = ",' " if decimal == "point" else ".' "
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.translate(str.maketrans("", "", separators))
    if separators[0] in cell:
        raise ValueError(cell)
    cell = cell.replace(",", ".")
    if cell.endswith(("i", "j", ")")):
        return complex(re.sub(r"i(?=\)?$)", "j", cell.replace(" ", "").replace("+-", "-")))
    return float(cell)
