"""Names come from files and may hold anything. Here they become text that a table, a plot or a page can show."""

import unicodedata
from collections.abc import Iterable

_UNPRINTABLE = ("Cc", "Cs", "Cn", "Zl", "Zp")  # controls, surrogates, unassigned code points and line breaks
_REORDERING = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")  # bidirectional controls
_ELLIPSIS = "..."
_SELF_EXPLAINING = (ValueError, TypeError, OSError, MemoryError, FloatingPointError)  # others are shown with their type


def encodable(text: str) -> str:
    """With the bytes of a file's name that are not UTF-8 written as escapes."""
    return text.encode(errors="backslashreplace").decode()


def printable(text: str, limit: int | None = None) -> str:
    """One line of at most `limit` characters. It loses its middle, since names differ most at their ends."""
    odd = {c for c in text if unicodedata.category(c) in _UNPRINTABLE or unicodedata.bidirectional(c) in _REORDERING}
    line = "".join(char.encode("unicode_escape").decode() if char in odd else char for char in text)
    if limit is None or len(line) <= limit:
        return line
    head = (kept := max(limit - len(_ELLIPSIS), 0)) // 2
    return line[:head] + _ELLIPSIS + line[len(line) - kept + head :]


def spreadsheet_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it. Numbers stay as they are."""
    if not isinstance(value, str):
        return value
    return "'" * unicodedata.normalize("NFKC", value).lstrip().startswith(("=", "+", "-", "@")) + printable(value)


def distinct(names: Iterable[str]) -> list[str]:
    """With a number after each repeat."""
    taken: list[str] = []
    for name in names:
        label, count = name, 1
        while label in taken:
            label = f"{name} ({(count := count + 1)})"
        taken.append(label)
    return taken


def printable_labels(names: Iterable[str], limit: int) -> list[str]:
    """Printable, and distinct even where they were shortened alike."""
    return distinct(printable(str(name), limit) for name in names)


def error_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        text = text or "out of memory"
    return encodable(text if text and isinstance(error, _SELF_EXPLAINING) else f"{type(error).__name__}: {text}")
