"""The engine of a fit that has summed its rows up, and kept none."""

from __future__ import annotations

from typing import Any

from dfwlearn.engine.base import Call
from dfwlearn.engine.layout import Layout
from dfwlearn.engine.local import LocalEngine


class RowsNeededError(Exception):
    """The sums are not enough after all."""


class NoRows(LocalEngine):
    """Counts the one reading, and refuses any other."""

    def __init__(self, n_rows: int) -> None:
        super().__init__((), 1, Layout)
        self.n_rows, self.rounds, self.passes = n_rows, 1, 1.0

    def check_wanted(self) -> None:
        return

    def _sum(self, call: Call) -> tuple[Any, int, int]:
        raise RowsNeededError
