"""A user's task on one chunk, with every answer checked."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.matrix import Array, to_dense
from dfwlearn.kernels.matrix_loss import Factored, MatrixLossChunk
from dfwlearn.kernels.sample import Batch

_SECANT = 1e-5  # about the cube root of the rounding, which balances the two errors of a secant


def check_task(task: Any) -> tuple[int, int]:
    """Return the task's shape, or say what it lacks."""
    if isinstance(task, type):
        raise ValueError(f"task is the class {task.__name__}; pass an instance of it.")
    name = type(task).__name__
    for method in ("loss", "gradient"):
        if not callable(getattr(task, method, None)):
            raise ValueError(f"The task {name} has no method {method}(W, *chunk).")
    for method in ("prepare", "update", "curvature"):
        if hasattr(task, method) and not callable(getattr(task, method)):
            raise ValueError(f"{name}.{method} must be a method, or else be left out.")
    shape: Any = getattr(task, "shape", None)
    if np.shape(shape) != (2,) or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise ValueError(
            f"The task {name} needs an attribute shape with the two sides of W. Got {shape!r}."
        )
    return int(shape[0]), int(shape[1])


def read_only(A: Any) -> Any:
    """Return a view that a task cannot write to by mistake."""
    if isinstance(A, np.ndarray):
        A = A.view()
        A.flags.writeable = False
    elif hasattr(A, "indptr"):
        A = type(A)(tuple(map(read_only, (A.data, A.indices, A.indptr))), shape=A.shape)
    return A


@dataclass
class TaskChunk(MatrixLossChunk):
    """`inputs` are the same rows of each array, and `scale` multiplies their loss."""

    task: Any
    shape: tuple[int, int]
    symmetric: bool
    inputs: tuple[Any, ...]
    n_rows: int
    start: int
    scale: float = 1.0
    cache: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, start: int, *arguments: Any) -> TaskChunk:
        """Make the chunk of a block; the last two arguments are the task and `symmetric`."""
        *inputs, task, symmetric = arguments
        return cls(task, check_task(task), symmetric, tuple(inputs), inputs[0].shape[0], start)

    @property
    def weight(self) -> float:
        """The weight of all the rows."""
        return self.n_rows * self.scale

    def rows(self, rows: Any, scale: float = 1.0) -> TaskChunk:
        """Return the chunk of some of the rows."""
        inputs = tuple(A[rows] for A in self.inputs)
        count = inputs[0].shape[0]
        return dataclasses.replace(self, inputs=inputs, n_rows=count, scale=scale, cache={})

    def batch(self, batch: Batch) -> TaskChunk:
        """Return the drawn rows, weighted so that their sums estimate those of the whole chunk."""
        rows = batch.rows(self.start, self.n_rows)
        return self.rows(rows, 1 / batch.share) if len(rows) else self.rows([0], 0.0)

    @cached_property
    def _arguments(self) -> tuple[Any, ...]:
        arguments = tuple(map(read_only, self.inputs))
        if not hasattr(self.task, "prepare"):
            return arguments
        prepared = self.task.prepare(*arguments)
        return tuple(map(read_only, prepared if isinstance(prepared, tuple) else (prepared,)))

    def ask(self, method: str, shape: tuple[int, ...], *leading: Any) -> Any:
        """Return the scaled answer of one of the task's methods, which must have this shape."""
        answer = to_dense(getattr(self.task, method)(*map(read_only, leading), *self._arguments))
        many = isinstance(answer, tuple | list)
        value = np.asarray(None if many else answer)
        if value.shape != shape or value.dtype.kind not in "iuf":
            wanted = f"an array of shape {shape}, like W" if shape else "one number"
            got = f"shape {value.shape}" if value.dtype.kind in "iuf" else type(answer).__name__
            raise ValueError(
                f"{type(self.task).__name__}.{method} must return {wanted}; got {got}."
            )
        return self.scale * value.astype(np.float64, copy=False)

    def _matrix(self, W: Factored) -> Array:
        return self.visible(W.dense())

    def visible(self, G: Array) -> Array:
        return (G + G.T) / 2 if self.symmetric else G

    def linearize(self, W: Factored, dtype: DTypeLike = float) -> tuple[float, Array]:
        matrix = self._matrix(W)
        return float(self.ask("loss", (), matrix)), self.ask("gradient", self.shape, matrix)

    def along(self, W: Factored, D: Factored) -> Array:
        matrix, direction = self._matrix(W), self._matrix(D)
        loss, G = self.linearize(Factored(matrix))
        return np.array([loss, np.vdot(G, direction), self.curvature(matrix, G, direction)])

    def curvature(self, W: Array, G: Array, D: Array) -> float:
        if hasattr(self.task, "curvature"):
            return max(float(self.ask("curvature", (), W, D)), 0.0)
        step = 1.0 if getattr(self.task, "quadratic", False) else _SECANT
        return max(float(np.vdot(self.ask("gradient", self.shape, W + step * D) - G, D)) / step, 0)

    def advance(
        self, loss: float, G: Array, W: Array, keep: float, U: Array, V: Array
    ) -> tuple[float, Array]:
        if not (hasattr(self.task, "update") and self.scale):
            return super().advance(loss, G, W, keep, U, V)
        new = G
        moved = keep * W + U @ V.T
        for u, v in zip(U.T, V.T, strict=True):
            new = self.ask("update", self.shape, new / self.scale, keep, u, v)
            keep = 1.0
        if getattr(self.task, "quadratic", False):  # the trapezoid rule is exact
            return loss + 0.5 * float(np.vdot(G + new, moved - W)), new
        return float(self.ask("loss", (), self.visible(moved))), new

    def probe(self, W: Factored, step: float, seed: int, count: int) -> Array:
        """Return the gradient at W plus `step` times each of some random directions."""
        matrix = self._matrix(W)
        with np.errstate(all="ignore"):
            gradients = [
                self.ask("gradient", self.shape, matrix + step * D)
                for D in directions(self.shape, self.symmetric, seed, count)
            ]
            return np.array([self.visible(G) for G in gradients])


def directions(shape: tuple[int, int], symmetric: bool, seed: int, count: int) -> Array:
    """Return random matrices of about unit norm, the same wherever they are made."""
    D = np.random.default_rng(seed).standard_normal((count, *shape)) / np.sqrt(np.prod(shape))
    return (D + D.transpose(0, 2, 1)) / np.sqrt(2) if symmetric else D
