"""Lazy results for the rows of a Dask frame, which can be put back beside those rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from operator import itemgetter
from typing import Any, Self

import dask.array as da
import numpy as np

from dfwlearn.engine.alignment import unordered_steps
from dfwlearn.engine.partition import Source, is_lazy_frame


def _labelled(values: Any, index: Any, dtype: Any) -> Any:
    import pandas as pd

    kind = pd.Series if values.ndim == 1 else pd.DataFrame
    return kind(values, index, dtype=dtype)


def in_turn(first: Callable[[Any], Any], second: Callable[[Any], Any], part: Any) -> Any:
    """Apply two functions, one after the other."""
    return second(first(part))


def _of_partition(convert: Callable[[Any], Any], dtype: Any, part: Any, beside: Any = None) -> Any:
    return _labelled(convert(part), (part if beside is None else beside).index, dtype)


class FrameResults(da.Array):
    """A Dask array that remembers the frame and the function that it is made of.

    ``frame.assign(name=array)`` fails once Dask's optimiser joins small Parquet files into larger
    partitions, as it cannot do the same to an array. But ``assign`` first asks whether a value is
    a function of the frame, and as that these results can be a column of the frame's own kind.
    """

    def made_of(self, frame: Any, convert: Callable[[Any], Any], text: Any) -> Self:
        """Note that these are `convert` of each partition, and any type that holds their `text`."""
        self._frame = frame.copy()  # the caller can still assign to its columns
        self._first_name, self._convert, self._text = self.name, convert, text
        return self

    @property
    def is_as_made(self) -> bool:
        """Whether nothing has been assigned to these results."""
        return bool(self.name == getattr(self, "_first_name", None))

    def _derived(self, array: da.Array, convert: Callable[[Any], Any]) -> da.Array:
        results = FrameResults(array.dask, array.name, array.chunks, meta=array)
        return results.made_of(self._frame, convert, self._text)

    def copy(self) -> da.Array:
        array = super().copy()
        return self._derived(array, self._convert) if self.is_as_made else array

    def __getitem__(self, index: Any) -> da.Array:
        """Index as in any array. One whole column can be put beside its rows too."""
        array = super().__getitem__(index)
        rows, column = index if isinstance(index, tuple) and len(index) == 2 else (None, None)
        is_column = isinstance(rows, slice) and rows == slice(None) and isinstance(column, Integral)
        if not (is_column and self.is_as_made and isinstance(self._meta, np.ndarray)):
            return array
        return self._derived(array, partial(in_turn, self._convert, itemgetter(index)))

    def with_index(self, *beside: Any) -> Any:
        """Return the results as a lazy series or frame, with the index of their rows."""
        from dask.dataframe import map_partitions

        # Parquet cannot be told the type of a column of objects.
        dtype = "string" if self._text is not None or self.dtype.kind == "U" else self.dtype
        empty = np.empty((0, *self.shape[1:]), self.dtype)
        meta = _labelled(empty, (*beside, self._frame)[0]._meta.index, dtype)
        apply = partial(_of_partition, self._convert, dtype)
        return map_partitions(apply, self._frame, *beside, meta=meta, enforce_metadata=False)

    def __call__(self, frame: Any) -> Any:
        """Return the results as a column for `frame`, whose rows they stand beside in order."""
        if not is_lazy_frame(frame):
            return self.compute()
        from dask.dataframe import from_dask_array
        from dask.dataframe.dask_expr._expr import are_co_aligned

        if self.ndim > 1:
            raise ValueError("These results have several columns. Assign them one at a time.")
        is_beside = self.is_as_made and are_co_aligned(frame.expr, self._frame.expr)
        if is_beside and not unordered_steps(self.__dask_graph__()):
            return self.with_index(frame)
        is_text = self.is_as_made and self._text is not None
        typed = self.astype(self._text) if is_text else self
        return from_dask_array(typed, index=frame.index, meta=frame._meta)


def from_its_frame(source: Source) -> Source:
    """Return a source of such results as one of their frame, and any other as it is.

    The results and the frame's other columns can then come out of one reading and one shuffle.
    """
    data = source.data
    if not (isinstance(data, FrameResults) and data.is_as_made):
        return source
    return replace(
        source, data=data._frame, convert=partial(in_turn, data._convert, source.convert)
    )
