"""Rows of readings that come down a pipe, one line of text a frame."""

import functools
import io
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_sparse_kf.data.arrays.stored import StoredArray
from torch_sparse_kf.data.read_once import ReadOnce

PIPE = Path("-")
LABEL = "standard input"
_LONGEST_LINE = 2**26
_MISSING = frozenset({"", "na", "n/a", "null", "none"})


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
    """Blank lines, comments, and lines without a number before the first row are skipped."""
    first: np.ndarray | None = None
    delimiters = ";\t" if decimal == "comma" else ";,\t"
    for number, stored in enumerate(iter(lambda: source.readline(_LONGEST_LINE), b""), 1):
        if len(stored) == _LONGEST_LINE:
            raise ValueError(f"line {number} is longer than {_LONGEST_LINE >> 20} MiB")
        line = stored.decode("utf-8-sig", "replace").strip(" \r\n").lower()
        if not line or line.startswith(("#", "%")):
            continue
        mark = next((mark for mark in delimiters if mark in line), None)
        cells = [cell.strip().replace(",", "." if decimal == "comma" else ",") for cell in line.split(mark)]
        values = list(map(_number, cells))
        has_number = any(cell and value is not None for value, cell in zip(values, cells, strict=True))
        if first is None and any(cells) and not has_number:
            continue
        if None in values:
            cell = cells[values.index(None)]
            raise ValueError(f"line {number}: {cell[:40]!r} is no number" + "; try --decimal comma" * ("," in cell))
        row = np.array(values)
        first = row if first is None else first
        if len(row) != len(first):
            raise ValueError(f"line {number} has {len(row)} readings, but the first row has {len(first)}")
        if np.iscomplexobj(row) and not np.iscomplexobj(first):
            raise ValueError(f"line {number} is complex, but the first row is real; write that as 1+0j")
        yield row.astype(first.dtype)


def _number(cell: str) -> complex | None:
    if cell in _MISSING:
        return math.nan
    try:
        return complex(cell.replace("i", "j")) if re.search(r"[ij]\)?$", cell) else float(cell)
    except ValueError:
        return None
