"""Warns of ids that can be used, but are most likely not what was meant."""

from __future__ import annotations

import unicodedata
import weakref
from typing import Any

from dfwlearn.inputs.ids import codes_of, distinct_ids, values_of, without_synonyms
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.matrix import Array

_FEW_ROWS = 20  # a toy table may well have an id for each
_OWN_IDS = 0.9  # of the rows: with more ids, hardly any has a second row to learn from
_QUICK_TABLE = 100_000  # ids, whose tidied forms take a moment to make and little memory to keep
_SPELLINGS: dict[int, dict[str, str]] = {}


def _tidied(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    return text.lstrip("0") if text.isdigit() else text


def _by_tidied_text(table: Array) -> list[tuple[str, str]]:
    texts = table.tolist() if table.dtype.kind in "OU" else []
    return [(_tidied(value), value) for value in texts if isinstance(value, str)]


def _warn_of_spelling(column: str, first: Any, second: Any) -> None:
    warn(
        f"{column} has the id {first!r}, which differs from {second!r} only by padding or case. "
        "They are taken as different ids. If they are one, tidy the text first, for example with "
        "str.strip() and str.lower()."
    )


def spelled_twice(table: Array) -> tuple[str, str] | None:
    """Return two texts that differ only by padding, case or the form of their characters."""
    seen: dict[str, str] = {}
    for tidied, text in _by_tidied_text(table):
        if seen.setdefault(tidied, text) != text:
            return text, seen[tidied]
    return None


def _spellings_of(table: Array) -> dict[str, str]:
    """Return a table's texts by their tidied form, which is worked out once in the table's life."""
    if (found := _SPELLINGS.get(id(table))) is None:
        found = _SPELLINGS[id(table)] = dict(_by_tidied_text(table))
        weakref.finalize(table, _SPELLINGS.pop, id(table), None)
    return found


def respelled(unknown: Array, table: Array) -> tuple[str, str] | None:
    """Return an unknown text and one of the table that differ only as `spelled_twice` says."""
    if not (texts := _by_tidied_text(unknown)) or len(table) > _QUICK_TABLE:
        return None
    known = _spellings_of(table)
    return next(((text, known[tidied]) for tidied, text in texts if tidied in known), None)


def fitted_table(found: Array, n_rows: int, column: str) -> Array:
    """Return the table of a fit, given the distinct ids of its rows."""
    table = without_synonyms(found)
    if merged := len(found) - len(table):
        warn(
            f"{column} has ids of several types. Those that mean the same, as 7 and '7' do, are "
            f"taken as one id (such ids: {merged:,})."
        )
    if n_rows > _FEW_ROWS and len(table) > _OWN_IDS * n_rows:
        warn(
            f"{column} has {len(table):,} distinct ids in {n_rows:,} rows, so nearly every row is "
            "its own group and little can be learned of any. Check that it is the right column."
        )
    if pair := spelled_twice(table):
        _warn_of_spelling(column, *pair)
    return table


def asked_codes(ids: Array, table: Array, column: str) -> Array:
    """Return `codes_of` the ids that a fitted model is asked about."""
    codes = codes_of(ids, table)
    unknown = distinct_ids(ids[codes < 0])
    if pair := respelled(unknown, table):
        _warn_of_spelling(column, *pair)
        return codes
    if len(ids) and (codes < 0).all():
        warn(
            f"{column} has no id that was seen in fit, so all are treated as new. It has "
            f"{values_of(unknown[:1])[0]!r}, for example, and fit had {values_of(table[:1])[0]!r}."
        )
    return codes
