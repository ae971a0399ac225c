"""Lazy results for the rows of a Dask frame, which can be put back beside those rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np

from dfwlearn.engine.alignment import unordered_steps
from dfwlearn.engine.partition import Source, is_lazy_frame


def _labelled(values: Any, index: Any) -> Any:
    import pandas as pd

    kind = pd.Series if values.ndim == 1 else pd.DataFrame
    return kind(values, index, dtype="string" if values.dtype.kind == "U" else values.dtype)


def _in_turn(first: Callable[[Any], Any], second: Callable[[Any], Any], part: Any) -> Any:
    return second(first(part))


def _of_partition(convert: Callable[[Any], Any], part: Any, beside: Any = None) -> Any:
    return _labelled(convert(part), (part if beside is None else beside).index)


class FrameResults(da.Array):
    """A Dask array that remembers the frame and the function that it is made of.

    ``frame.assign(name=array)`` fails once Dask's optimiser joins small Parquet files into larger
    partitions, as it cannot do the same to an array. But ``assign`` first asks whether a value is
    a function of the frame, and as that these results can be a column of the frame's own kind.
    """

    def made_of(self, source: Source, function: Callable[[Any], Any]) -> Self:
        """Note that these are ``function`` of each piece of the source."""
        self._frame, self._first_name = source.data.copy(), self.name  # a frame can be changed
        self._convert = partial(_in_turn, source.convert, function)
        return self

    def with_index(self, *beside: Any) -> Any:
        """Return the results as a lazy series or frame, with the index of their rows."""
        from dask.dataframe import map_partitions

        empty = np.empty((0, *self.shape[1:]), self.dtype)
        meta = _labelled(empty, (*beside, self._frame)[0]._meta.index)
        apply = partial(_of_partition, self._convert)
        return map_partitions(apply, self._frame, *beside, meta=meta, enforce_metadata=False)

    def __call__(self, frame: Any) -> Any:
        """Return the results as a column for `frame`, whose rows they stand beside in order."""
        if not is_lazy_frame(frame):
            return self.compute()
        from dask.dataframe import from_dask_array
        from dask.dataframe.dask_expr._expr import are_co_aligned

        if self.ndim > 1:
            raise ValueError("These results have several columns. Assign them one at a time.")
        is_unchanged = self.name == self._first_name
        is_beside = is_unchanged and are_co_aligned(frame.expr, self._frame.expr)
        if is_beside and not unordered_steps(self.__dask_graph__()):
            return self.with_index(frame)
        return from_dask_array(self, index=frame.index, meta=frame._meta)


def from_its_frame(source: Source) -> Source:
    """Return a source of such results as one of their frame, and any other as it is.

    The results and the frame's other columns can then come out of one reading and one shuffle.
    """
    data = source.data
    if not (isinstance(data, FrameResults) and data.name == getattr(data, "_first_name", None)):
        return source
    return replace(
        source, data=data._frame, convert=partial(_in_turn, data._convert, source.convert)
    )
