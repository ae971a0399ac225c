"""Rows are paired by position. These checks warn where the inputs show that to be wrong."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.utils import key_split

_MODULUS = 2**64  # NumPy's unsigned sums wrap around here

# The steps of dask.dataframe that put the rows of a partition in their order of arrival.
_UNORDERED_STEPS = "diskshuffle", "p2pshuffle", "hashjoinp2p"


@dataclass(frozen=True)
class IndexDigest:
    """Two hashes of a pandas index. ``+`` joins indexes, so partitioning does not matter."""

    length: int
    labels: int
    """The sum of the labels' hashes, which ignores their order."""
    order: int
    """The same sum with each hash times its position."""

    @classmethod
    def of(cls, index: Any) -> IndexDigest:
        """Hash an index, or that of a DataFrame or Series."""
        from pandas.util import hash_pandas_object

        index = getattr(index, "index", index)
        try:
            hashes = hash_pandas_object(index).to_numpy()
        except TypeError:  # labels such as lists
            hashes = hash_pandas_object(index.map(repr)).to_numpy()
        positions = np.arange(len(hashes), dtype=np.uint64)
        return cls(len(hashes), int(hashes.sum()), int((hashes * positions).sum()))

    def __add__(self, other: IndexDigest) -> IndexDigest:
        labels = self.labels + other.labels
        order = self.order + other.order + self.length * other.labels
        return IndexDigest(self.length + other.length, labels % _MODULUS, order % _MODULUS)

    def is_reordering_of(self, other: IndexDigest) -> bool:
        """Return whether both have the same labels, but not in the same order."""
        return self.labels == other.labels and self.order != other.order


def warn_if_reordered(digests: Mapping[str, IndexDigest], context: str = "") -> None:
    """Warn if two inputs have the same index labels in different orders."""
    names = list(digests)
    for position, first in enumerate(names):
        for second in names[position + 1 :]:
            if digests[first].is_reordering_of(digests[second]):
                warnings.warn(
                    f"{context}{first} and {second} have the same index labels in different "
                    "orders, but their rows are paired by position, not by index. Take both from "
                    "one frame, or sort both by index; dask.dataframe.from_pandas sorts its frame "
                    f"unless sort=False. If the positions are right, pass {second} as an array.",
                    stacklevel=2,
                )
                return


def unordered_steps(graph: Mapping[Any, Any]) -> frozenset[str]:
    """Return the names of a graph's shuffles whose order of rows varies from run to run."""
    names = {key[0] for key in graph if isinstance(key, tuple) and isinstance(key[0], str)}
    return frozenset(name for name in names if key_split(name) in _UNORDERED_STEPS)


def warn_if_shuffled_apart(steps: Mapping[str, frozenset[str]]) -> None:
    """Warn unless all inputs come out of the same shuffles, given `unordered_steps` of each."""
    for first, other in itertools.pairwise(steps):
        if steps[other] != steps[first]:
            warnings.warn(
                f"The rows of {first} and {other} may be misaligned: they do not come out of the "
                "same shuffle, and Dask's shuffle, merge, set_index and sort_values leave rows in "
                "no fixed order. Pass selections of one DataFrame, such as df[columns] and "
                "df['y'], without .values or to_dask_array, or call df.persist() first.",
                stacklevel=2,
            )
            return
