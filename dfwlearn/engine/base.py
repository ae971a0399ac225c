"""What a solver can ask of the place where the rows live, and the code that runs there."""

from __future__ import annotations

import functools
import operator
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed
from dask.sizeof import sizeof

from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.storage.fingerprint import Fingerprint
from dfwlearn.engine.storage.mapped import check_written, pages_of, plain, reading
from dfwlearn.engine.storage.references import spills_by_reference

T = TypeVar("T")

NOTHING = ()
"""The partial result of no rows."""

HOST: ContextVar[Engine] = ContextVar("host")
"""The engine that takes the place of any other while a parcel is unpacked."""


def is_nothing(result: Any) -> bool:
    """Return whether no rows went into a result."""
    return type(result) is tuple and not result


def add(first: Any, second: Any, plus: Callable[[Any, Any], Any] = operator.add) -> Any:
    """Add two partial results: tuples item by item. None in either makes the sum None."""
    if first is None or second is None:
        return None
    if is_nothing(first) or is_nothing(second):
        return second if is_nothing(first) else first
    if type(first) is tuple:
        return tuple(add(a, b, plus) for a, b in zip(first, second, strict=True))
    return plus(first, second)


def add_all(*parts: Any, in_place: bool = False) -> Any:
    """Add partial results in order, so that a sum is reproducible."""
    plus = operator.iadd if in_place else operator.add
    return functools.reduce(functools.partial(add, plus=plus), parts, NOTHING)


def count_floats(value: Any, copies: int = 1) -> int:
    """Count the numbers in `copies` of a message; integers and strings that steer it are free.

    What is `collected` from the workers, not summed, has travelled once however many they are.
    """
    if isinstance(value, np.ndarray):
        return copies * value.size
    if sp.issparse(value):
        return copies * 2 * value.nnz  # each with its index
    if isinstance(value, float | np.floating):
        return copies
    if isinstance(value, tuple | list):
        return sum(count_floats(item, copies) for item in value)
    if hasattr(value, "__dataclass_fields__") and not isinstance(value, type):
        copies = 1 if getattr(value, "collected", False) else copies
        return sum(count_floats(item, copies) for item in vars(value).values())
    return 0


def call_method(chunk: Any, method: Callable[..., Any], *args: Any) -> Any:
    """The kernel that runs the chunk's own version of a `method` of its base class."""
    return getattr(chunk, method.__name__)(*args)


class Call:
    """A function with its trailing arguments, in a form that Dask does not search for keys."""

    is_disposable = False
    """Whether nothing else refers to the arrays that it returns, so they may be overwritten."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.function, self.args = function, args

    def __call__(self, *leading: Any) -> Any:
        return self.function(*leading, *self.args)

    def __sizeof__(self) -> int:
        return 8 * count_floats(self.args)


class _Scan(Call):
    """A function of a block's first row number and inputs, whatever is bound."""


class Block:
    """The same rows of every input, with the chunk that the bound function made of them."""

    def __init__(self, start: int, *inputs: Any) -> None:
        self.start, self._given, self._pages = start, inputs, pages_of(inputs)
        self.inputs = tuple(map(plain, inputs))
        self._lock = threading.Lock()
        self._chunk: tuple[int, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A block that is moved or spilled leaves its chunk behind.
        return Block, (self.start, *self._given)

    def __sizeof__(self) -> int:
        return sum(map(sizeof, self._given))

    def _reading(self) -> AbstractContextManager[None]:
        check_written(self._given)
        return reading(self._pages)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """What tells these rows from others, or from the same in another order."""
        with self._reading():
            return Fingerprint.of(self.inputs)

    def scan(self, call: Call) -> Any:
        """Run `call` on the number of the first row and the inputs."""
        with self._reading():
            return call(self.start, *self.inputs)

    def run(self, call: Call, binding: tuple[int, Call] | None) -> Any:
        """Run `call` on the bound chunk, or on the inputs themselves."""
        if isinstance(call.function, _Scan):
            return self.scan(call)
        if binding is None:
            with self._reading():
                return call(*self.inputs)
        with self._lock, self._reading():  # a repeated round can overtake the one it replaces
            if self._chunk is None or self._chunk[0] != binding[0]:
                self._chunk = binding[0], binding[1](self.start, *self.inputs)
            return call(self._chunk[1])


spills_by_reference(Block, lambda block: block._pages)


def run_blocks(call: Call, binding: tuple[int, Call] | None, blocks: Iterable[Block]) -> Any:
    """Sum `call` over blocks, one at a time."""
    with tuned_for_kernels():
        return functools.reduce(add, (block.run(call, binding) for block in blocks))


def _host() -> Engine:
    return HOST.get()


Pool = Callable[[list[Any], int], list[Any]]
"""Rearranges some chunks into at most so many."""


class Kept(Protocol):
    """Chunks that a round has left where it ran. They are freed with this object."""

    def run(self, function: Callable[..., T], *args: Any) -> T:
        """Return ``function(engine, *args)`` from one task, for an engine of these chunks."""


class Watcher(Protocol):
    """Is told how the work goes, perhaps from several threads."""

    def loaded(self, done: int, total: int) -> None:
        """Take note of how many pieces of the lazy inputs have been computed."""

    def passed(self, passes: float) -> None:
        """Take note of the passes so far."""


class Engine(ABC):
    """Holds the rows of one fit and sums functions over them.

    Attributes
    ----------
    rounds, floats_sent : int
        Reductions so far, and the floats that they moved to and from the workers.
    passes : float
        The rows that those reductions visited, over `n_rows`.
    n_rows, n_blocks : int
        The size of the data and the number of blocks it is held in.
    kernels : str
        The setting of that name, as the driver had it when the fit began.
    collected : dict
        The whole of each source that is marked `to_driver`, by name.
    """

    collected: dict[str, Any]
    watcher: Watcher | None = None
    kernels = "auto"
    rounds = floats_sent = n_rows = n_blocks = 0
    passes = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return _host, ()  # rows never travel with the objects that refer to them

    def bind(self, function: Callable[..., Any], *args: Any) -> None:
        """From now on, hand kernels ``function(first row, *inputs, *args)``, made once a block."""
        self._bind((uuid.uuid4().int, Call(function, *args)))

    def sum(
        self,
        function: Callable[..., Any],
        *args: Any,
        share: float = 1.0,
        is_disposable: bool = False,
    ) -> Any:
        """Return the sum over blocks of ``function(chunk, *args)``: one round.

        `share` is the part of the rows that the function visits. If its result `is_disposable`,
        threads add theirs in place: getting the pages of a large new array takes longer than a sum.
        """
        call = Call(function, *args)
        call.is_disposable = is_disposable
        total, sent, received = self._sum(call)
        self._count(1, sent * count_floats(args) + count_floats(total, received), share)
        return total

    def _count(self, rounds: int, floats: int, passes: float) -> None:
        self.rounds += rounds
        self.floats_sent += floats
        self.passes += passes
        if self.watcher is not None:
            self.watcher.passed(self.passes)

    def scan(self, function: Callable[..., Any], *args: Any, share: float = 1.0) -> Any:
        """Return the sum over blocks of ``function(first row, *inputs, *args)``: one round."""
        return self.sum(_Scan(function), *args, share=share)

    def check_wanted(self) -> None:
        """Raise CancelledError if this runs in a task whose fit has failed or was interrupted."""
        return

    def recovering(self, action: Callable[[], T]) -> T:
        """Return ``action()``, which is called again if blocks were lost meanwhile."""
        return action()

    @abstractmethod
    def sum_and_keep(
        self, function: Callable[..., tuple[Any, list[Any]]], pool: Pool, *args: Any
    ) -> tuple[Any, Kept]:
        """Sum the first of the function's two results, and keep the chunks in the second."""

    @abstractmethod
    def may_keep(self, share: float) -> bool:
        """Return whether one task can hold this share of the rows."""

    @abstractmethod
    def suits_tasks(self, flops: float, count: int) -> bool:
        """Return whether `in_tasks` is faster for `count` calls whose sums cost `flops` each."""

    @abstractmethod
    def in_tasks(self, calls: Sequence[Call]) -> list[Any]:
        """Return the results of calls that run side by side, each in a task with all the rows.

        Within a task this engine sums without a round, and what it binds holds there alone. On a
        cluster a call works on copies of its arguments, so it must return what it changes.
        """

    @property
    @abstractmethod
    def threads(self) -> int:
        """How many threads share a round."""

    @property
    def kept_threads(self) -> int:
        """How many threads share a sum over kept chunks."""
        return self.threads if self.is_local else 1

    @abstractmethod
    def delayed(self, function: Callable[..., Any], *args: Any) -> list[Delayed]:
        """Return ``function(first row, *inputs, *args)`` of each block in order, lazily."""

    @property
    @abstractmethod
    def memory(self) -> int:
        """Bytes of memory that all the workers have together."""

    @property
    def memory_each(self) -> int:
        """Bytes of memory that the smallest worker has."""
        return self.memory

    @property
    @abstractmethod
    def is_local(self) -> bool:
        """Whether messages stay within this process."""

    @abstractmethod
    def load(self) -> None:
        """Compute the inputs once and arrange them in blocks."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the rows and of everything else that is held. It can be called twice."""

    @abstractmethod
    def _bind(self, binding: tuple[int, Call]) -> None: ...

    @abstractmethod
    def _sum(self, call: Call) -> tuple[Any, int, int]:
        """Return the sum, the number of copies of `call` sent, and of partial sums sent."""
