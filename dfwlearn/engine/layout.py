"""Which rows go together in a block."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from dfwlearn.engine.partition import Size, Span, check_lengths

SMALL_BLOCK_BYTES = 2**22  # a smaller block costs more in overhead than in arithmetic
_OVERSIZE = 1.25  # a piece that exceeds a block's share by less is not worth cutting


class Layout:
    """Where each piece starts, and so which spans of which pieces make up a range of rows."""

    mixes = False
    """Whether a block takes a little of many pieces."""

    def __init__(self, sizes: dict[str, list[Size]]) -> None:
        self.starts = {
            name: [0, *itertools.accumulate(rows for rows, _ in pieces)]
            for name, pieces in sizes.items()
        }
        check_lengths({name: starts[-1] for name, starts in self.starts.items()})
        self.n_rows = next(iter(self.starts.values()))[-1]
        self.n_bytes = sum(size for pieces in sizes.values() for _, size in pieces)

    def ranges(self, parts: int) -> list[tuple[int, int]]:
        """Return the rows of each block: the pieces of X, in `parts` blocks or more.

        Tiny pieces are merged, because every block costs a fixed overhead in every round.
        """
        longest = -(-self.n_rows // parts)
        small = self.n_rows * SMALL_BLOCK_BYTES // max(self.n_bytes, 1)
        shortest = max(1, min(longest, small))
        edges = [0]
        for start, stop in itertools.pairwise(next(iter(self.starts.values()))):
            if stop - start > _OVERSIZE * longest:
                count = -(-(stop - start) // longest)
                edges += [start + (stop - start) * i // count for i in range(count + 1)]
            elif stop - edges[-1] >= shortest:
                edges.append(stop)
        return list(itertools.pairwise(sorted({*edges, self.n_rows})))

    def spans(self, name: str, pieces: Sequence[Any], start: int, stop: int) -> list[Span]:
        """Return the spans of one source's `pieces` that cover these rows."""
        starts = self.starts[name]
        found = range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop))
        return [
            (pieces[i], max(start, starts[i]) - starts[i], min(stop, starts[i + 1]) - starts[i])
            for i in found
            if starts[i + 1] > starts[i]
        ]


class Chunked(Layout):
    """The blocks are exactly the pieces of X."""

    def ranges(self, parts: int) -> list[tuple[int, int]]:
        return list(itertools.pairwise(sorted(set(next(iter(self.starts.values()))))))


class Aligned(Layout):
    """Blocks begin only at some `edges`, the last of which is the number of rows."""

    def __init__(self, edges: Any, sizes: dict[str, list[Size]]) -> None:
        super().__init__(sizes)
        self._edges = edges

    def ranges(self, parts: int) -> list[tuple[int, int]]:
        stops = {self._edges[bisect.bisect_left(self._edges, b)] for _, b in super().ranges(parts)}
        return list(itertools.pairwise([0, *sorted(map(int, stops))]))


class Dealt(Layout):
    """Each block has a run of rows from each of 16 parts of the data, however that is chunked.

    So a block is a fair sample even of sorted rows. Ranges count rows in this new order.
    """

    ROWS, _PARTS = 2048, 16  # a block's neighbours are found in milliseconds
    mixes = True

    def __init__(self, sizes: dict[str, list[Size]]) -> None:
        super().__init__(sizes)
        count = -(-self.n_rows // self.ROWS)
        runs = count * self._PARTS if count > 1 else 1
        cuts = list(itertools.pairwise(i * self.n_rows // runs for i in range(runs + 1)))
        self._runs: dict[tuple[int, int], list[tuple[int, int]]] = {}
        stop = 0
        for block in range(count):
            start = stop
            stop = stop + sum(b - a for a, b in cuts[block::count])
            self._runs[start, stop] = cuts[block::count]

    def ranges(self, parts: int) -> list[tuple[int, int]]:
        return list(self._runs)

    def spans(self, name: str, pieces: Sequence[Any], start: int, stop: int) -> list[Span]:
        runs = self._runs[start, stop]
        return [span for run in runs for span in Layout.spans(self, name, pieces, *run)]


MakeLayout = Callable[[dict[str, list[Size]]], Layout]
