"""Which of a table's columns is the label, which are features and of what type, and which only name its rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpusvm.files.archive import UnreadableFile
from gpusvm.files.tables.columns import TypedColumns
from gpusvm.files.tables.encoding import TYPO_HINT, means
from gpusvm.files.tables.hints import Hints
from gpusvm.files.tables.table import TEXT
from gpusvm.runtime.caller import warn_caller

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid)|id[\W_].*|index|idx|level_0|row[\W_]?(id|names?|num(ber)?|no)?|s(r|l|erial)?[\W_]*no\.?"
    r"|n[or]\.?|#|unnamed: \d+(\.\d+)?|\.{3}1|__index_level_\d+__)|.*[a-z]I[dD]"
)
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_DISTINCT_SHARE = 0.9  # a few ids come twice in real tables
_MOST_PROBLEMS = 20  # in one message
_LONG_COUNT = 20  # rows: a shorter count may be chance


class Roles(NamedTuple):
    labels: list[int]
    used: list[int]
    text: set[int]


def roles_of(
    typed: TypedColumns, hints: Hints, label_names: Sequence[str], ignore: Sequence[str], needs_label: bool
) -> Roles:
    table = typed.table
    ignored, text, number = (
        {table.column_named(name) for name in names} for names in (ignore, hints.text, hints.number)
    )
    labels = list(dict.fromkeys(map(table.column_named, label_names)))
    if not labels and needs_label:
        labels = table.outputs or [table.default_label % len(table.names)]
    used = [k for k in range(len(table.names)) if k not in labels and k not in ignored and k not in table.outputs]
    if hints.row_names is not False:
        ids = [k for k in used if k not in text | number and is_id(typed, k)] if table.has_header else []
        for k in ids if len(ids) < len(used) else ():
            used.remove(k)
            kind = "numbers" if typed.is_numeric(k) else "texts"
            warn_caller(
                f"column {table.names[k]!r} has {len(set(table.column(k).tolist())):,} different {kind} in "
                f"{len(table.lines):,} rows, so it is taken for an id and left out: --row-names no keeps it"
            )
        if len(used) > 1 and used[0] not in number and _counts_rows(typed, used[0]):
            advice = "if it is an index and no feature, leave it out with --ignore"
            warn_caller(f"column {table.names[used[0]]!r} counts the rows: {advice}")
    if not used:
        raise UnreadableFile(
            f"{table.source} has no column besides the label: if its cells did not split, use --delimiter"
        )
    text |= table.categorical - number - set(labels)
    _require_usable(typed, used, text, number)
    return Roles(labels, used, text | {k for k in used if k not in number and not typed.is_numeric(k)})


def _require_usable(typed: TypedColumns, used: list[int], text: set[int], number: set[int]) -> None:
    """Find the columns' units, and name every column that cannot be a feature in one error."""
    table = typed.table
    # One pass clears the parsed columns, of which there may be a million.
    sound = set() if table.numbers is None else set(np.flatnonzero(np.isfinite(means(table.numbers))).tolist())
    problems = []
    empty = []
    for k in used:
        if isinstance(slot := table.columns[k], int) and slot in sound:
            continue
        try:
            if k not in text:
                typed.find_unit(k)
            numeric = k not in text and (k in number or typed.is_numeric(k))
            if np.isnan(typed.numbers(k, TYPO_HINT)).all() if numeric else not typed.categories(k)[0]:
                empty.append(repr(table.names[k]))
        except UnreadableFile as error:
            problems.append(str(error).removeprefix(f"{table.source}, "))
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"and {len(problems) - _MOST_PROBLEMS:,} more columns"]
    if empty:
        problems.append(f"column {', '.join(empty)}: the whole column is empty: leave it out with --ignore")
    if problems:
        raise UnreadableFile(f"{table.source}, {'; '.join(problems)}")


def is_id(typed: TypedColumns, k: int) -> bool:
    """By its name, and by cells that are distinct and no fractions."""
    if not _ID_NAME.fullmatch(typed.table.names[k]):
        return False
    cells = typed.table.column(k)
    if (cells % 1 > 0).any() if cells.dtype != TEXT else any(map(_FRACTION.fullmatch, cells.tolist())):
        return False
    return len(set(cells.tolist())) >= _DISTINCT_SHARE * len(cells)


def _counts_rows(typed: TypedColumns, k: int) -> bool:
    if len(typed.table.lines) < _LONG_COUNT or not typed.is_numeric(k):
        return False
    cells = typed.table.column(k)
    if cells.dtype == TEXT:
        return cells[0] in ("0", "1") and cells.tolist() == [str(int(cells[0]) + row) for row in range(len(cells))]
    return cells[0] in (0, 1) and bool((np.diff(cells) == 1).all())
