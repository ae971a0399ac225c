"""Splits a long table into its column of group ids and a matrix of features.

In that matrix, a column of ones stands where the ids stood. Its weight is a group's intercept.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.partition import is_lazy, is_lazy_frame
from dfwlearn.engine.sparse_input import checked_sparse, is_pydata
from dfwlearn.inputs.convert import check_has_columns, to_matrix, without_mask
from dfwlearn.inputs.frames import Names, check_lazy_columns, column_names, columns_of, with_column
from dfwlearn.inputs.id_reader import read_ids
from dfwlearn.inputs.id_warnings import asked_codes
from dfwlearn.inputs.read import check_collected
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.matrix import Array, Matrix, to_dense


def as_table(X: Any) -> tuple[Any, Names]:
    """Return X as something whose columns can be picked, unconverted, and their labels."""
    if X is None:
        raise ValueError("X is None; expected a 2D array with one row a sample.")
    check_collected("X", X)
    X, names = checked_sparse(X, "X"), column_names(X)
    if not (is_lazy(X) or names is not None or sp.issparse(X)):
        X = np.array(X, object) if isinstance(X, list | tuple) else np.asanyarray(X)
    if getattr(X, "ndim", 2) != 2:
        raise ValueError("Expected 2D array for X. Reshape your data to have one row a sample.")
    check_has_columns(X, "X", names)
    return X, names


@dataclass(frozen=True)
class GroupColumn:
    """Where the ids are."""

    position: int
    label: Any
    is_lazy: bool

    @classmethod
    def at(cls, position: int, table: Any) -> GroupColumn:
        """Return the column at a position."""
        names = column_names(table)
        return cls(position, position if names is None else names[position], is_lazy(table))

    @classmethod
    def find(cls, column: Any, table: Any, width: int) -> GroupColumn:
        """Look a name or a position up."""
        names = column_names(table)
        labelled = [place for place, name in enumerate(names or ()) if name == column]
        if isinstance(column, Integral) and -width <= int(column) < width:
            found = cls.at(int(column) % width, table)
            if labelled and labelled[0] != found.position:
                warn(
                    f"group_column={column} is taken as a position, which is the column labelled "
                    f"{found.label!r}. For the column labelled {column}, pass "
                    f"{labelled[0] - width}, its position from the end, or give it a name."
                )
            return found
        if len(labelled) != 1:
            has = f"n_features={width} columns" if names is None else f"the columns {list(names)}"
            raise ValueError(f"group_column={column!r} is no column of X, which has {has}.")
        return cls.at(labelled[0], table)

    def __str__(self) -> str:
        return f"Column {self.label!r} of X"

    def check_others_are_numeric(self, table: Any) -> None:
        """Refuse at once a Dask frame that has text or dates beside its ids."""
        if is_lazy_frame(table):
            check_lazy_columns(table.drop(columns=[self.label]), "X")

    def ids(self, table: Any) -> Array:
        """Return the id of each row of a piece."""
        if column_names(table) is not None:
            ids = columns_of(table)[self.position][1]
        else:
            table = checked_sparse(table, "X")
            table = table.tocsr() if sp.issparse(table) else table
            ids = np.asarray(without_mask(to_dense(table[:, [self.position]])))[:, 0]
        if (found := read_ids(ids, str(self), self.is_lazy)).ndim != 1:
            raise ValueError(
                f"{self} holds several values in each cell. Join them into one id, such as a text."
            )
        return found

    def features(self, table: Any) -> Matrix:
        """Return a copy of a piece as numbers, with ones in place of the ids."""
        if sp.issparse(table) or is_pydata(table):
            A = to_matrix(table)
            ones = sp.csr_matrix(np.ones((A.shape[0], 1), A.dtype))
            return sp.hstack([A[:, : self.position], ones, A[:, self.position + 1 :]], "csr")
        if column_names(table) is not None:
            table = with_column(table, self.position, True)  # which widens no dtype
        else:
            table = table.astype(object if table.dtype.kind in "US" else table.dtype)
            table[:, self.position] = 1
        return to_matrix(table)

    def with_codes(self, groups: Array, table: Any) -> Matrix:
        """Return `features`, with each id's place in `groups` plus 1 in its column; 0 if none."""
        codes = 1.0 + asked_codes(self.ids(table), groups, str(self))
        A = self.features(table).astype(np.float64)
        if not sp.issparse(A):
            A[:, self.position] = codes
        else:
            A.data[A.indices == self.position] = codes
        return A
