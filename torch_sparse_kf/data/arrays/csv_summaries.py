"""Telling the totals and means that people add to a table from its data."""

import re

import numpy as np

_WORDS = (
    r"(sub-?)?total(s|e|es|en)?|totaal|totalt|sum(s|me|a|ma)?|somm[ae]|som|soma|gesamt(summe)?|ergebnis|\u03c3|\u2211"
    r"|means?|averages?|avg|mittel(wert)?|durchschnitt|moyenne|m[e\u00e9]dia|promedio|gemiddelde|median[ae]?"
    r"|min(imum)?|max(imum)?|std|st(d|andard)?[. _]*dev(iation)?|sd|sem|var(iance)?|count|rms|(25|50|75) ?%"
)
_SUMMARY = re.compile(
    rf"((grand|overall|row|col|column)[ _]?)?({_WORDS})\.?([ _](of|all|row|col|column)\b.*| ?[(\[].*)? ?[:=]?"
)
_CLOSE = 0.01  # of the spread of the other values; by chance, three values are that close once in a million tables
_TELLING_VALUES = 3


def names_a_summary(label: str) -> bool:
    """`label` is in lower case."""
    return _SUMMARY.fullmatch(label) is not None


def summary_among(lines: np.ndarray) -> tuple[int, str] | None:
    """Which of the last two rows of `lines` is the sum or the mean of all before it, and which of the two it is."""
    for index in range(max(len(lines) - 2, 2), len(lines)):
        line, before = lines[index], lines[:index]
        known = np.isfinite(line) & np.isfinite(before).any(0)
        line, before = line[known], before[:, known]
        if len(np.unique(line[line != 0])) < _TELLING_VALUES:
            continue
        with np.errstate(all="ignore"):
            tolerance = _CLOSE * np.nanstd(before, 0)
            if (np.abs(before - line) <= tolerance).all(1).any():  # a still or periodic scene repeats itself
                continue
            for name, summary in (("sum", np.nansum(before, 0)), ("mean", np.nanmean(before, 0))):
                if (np.abs(summary - line) <= tolerance + 1e-9 * np.abs(line)).all():
                    return index, name
    return None
