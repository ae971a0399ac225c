"""The solvers, opened to a loss that the user writes."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.estimator import FitResult, public
from dfwlearn.base.parameters import POSITIVE, check_value
from dfwlearn.engine.lazy import whole_rows
from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.engine.sparse_input import checked_sparse
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.course import choose_and_solve
from dfwlearn.fitting.memory import check_matrix_fits, smallest_memory
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs import read
from dfwlearn.inputs.cells import is_number, with_nan
from dfwlearn.inputs.convert import without_mask
from dfwlearn.inputs.frames import column_names, in_order, pandas_index, to_array
from dfwlearn.kernels.losses.base import NullFit
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import Factored, MatrixLoss, check_linearization
from dfwlearn.models.custom.chunk import TaskChunk, check_task
from dfwlearn.models.custom.objective import TaskSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Design, Problem
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Schedule

_NEGLIGIBLE = 1e-12  # of the largest singular value of a start that was formed as a matrix
_ROUNDING = 1e-9  # of the loss at zero, by which a non-negative loss may come out negative


@public
class Solution(FitResult):
    """What `frank_wolfe` found.

    Attributes
    ----------
    W_ : ndarray of the task's shape
        The matrix: ``(left_ * singular_values_) @ right_.T``, built on each access.
    left_, right_ : ndarray with rank_ columns
        Its singular vectors.
    singular_values_ : ndarray of shape (rank_,)
        Its singular values, in decreasing order.
    rank_ : int
        The rank of the solution.
    mu_ : float
        The bound that was used; with `alpha`, the trace norm of the solution.
    gap_ : float
        A certified bound on how far the objective is above its least value.
    n_iter_ : int
        The number of epochs.
    history_ : dict of ndarray of shape (n_iter_,)
        For each epoch "objective", "gap", "rank" and "power_iter", and the running totals
        "seconds", "rounds", "floats_sent" and "passes" (rows visited, over the number of rows).
        Only the last gap is certified.
    """

    left_: Array
    right_: Array
    singular_values_: Array
    rank_: int
    mu_: float

    @property
    def W_(self) -> Array:
        """The matrix."""
        return (self.left_ * self.singular_values_) @ self.right_.T

    def _store(self, history: History, facts: None) -> None:
        at = history.penalty.project(history.iterate).with_fixed_signs()
        self.left_, self.singular_values_, self.right_ = at.U, at.s, at.V
        self.mu_ = history.penalty.radius_at(at)
        self.rank_ = at.rank

    def __repr__(self) -> str:
        objective = self.history_["objective"][-1]
        return f"Solution(rank={self.rank_}, objective={objective:.6g}, gap={self.gap_:.3g})"


def _as_array(piece: Any) -> Any:
    piece = checked_sparse(piece, "data")
    if sp.issparse(piece):
        return sp.csr_array(piece)
    array = to_array(without_mask(piece))
    if array.dtype.kind == "O" and hasattr(piece, "iloc"):  # nullable and mixed dtypes
        cells = with_nan(array)
        return cells.astype(np.float64) if all(map(is_number, cells.flat)) else array
    return array


def _source(name: str, data: Any) -> Source:
    if not is_lazy(data):
        return Source(name, _as_array(data), _as_array, pandas_index(data))
    names = column_names(data)
    convert = _as_array if names is None else partial(in_order, names, name, _as_array)
    return Source(name, whole_rows(data), convert)


def task_sources(data: Any) -> list[Source]:
    """Return an array, or each of a tuple of them, as a source."""
    arrays = data if isinstance(data, tuple) else (data,)
    if isinstance(data, list) and any(hasattr(item, "shape") for item in data):
        arrays = tuple(data)
    sources = []
    for index, array in enumerate(arrays):
        name = f"data[{index}]"
        found = _source(name, array)
        if not getattr(found.data, "ndim", 0):
            raise ValueError(f"{name} must be an array with one row a sample. Got {array!r}.")
        sources.append(found)
    if not sources:
        raise ValueError("data is empty; it must hold at least one array.")
    read.check_known_lengths(*sources)
    return sources


def _start(start: Any, shape: tuple[int, int]) -> Iterate | None:
    if start is None:
        return None
    W = np.asarray(start.W_ if isinstance(start, Solution) else start, np.float64)
    if W.shape != shape or not np.isfinite(W).all():
        raise ValueError(f"start must be a finite matrix of shape {shape}; its shape is {W.shape}.")
    U, s, Vt = np.linalg.svd(W, full_matrices=False)
    keep = s > _NEGLIGIBLE * s[0]
    return Iterate(U[:, keep], s[keep], Vt[keep].T, np.zeros(shape[1]))


def frank_wolfe(
    task: Any,
    data: Any,
    mu: float | None = None,
    *,
    alpha: float | None = None,
    domain: str = "general",
    start: Any = None,
    power_iter: Schedule = "log",
    solver: str = "corrective",
    oracle: str = "power",
    power_init: str = "auto",
    step: str | float = "line_search",
    batch_size: int | None = None,
    max_iter: int = 200,
    tol: float = 1e-4,
    random_state: int | np.random.RandomState | None = None,
    verbose: bool = False,
    callback: Callback = None,
) -> Solution:
    """Minimise a smooth convex loss of a matrix W, subject to ``||W||_* <= mu``.

    Parameters
    ----------
    task : object
        The loss, summed over rows. It has `shape`, the shape of W, and the methods
        ``loss(W, *chunk)`` and ``gradient(W, *chunk)``, where `chunk` is some rows of each
        array in `data`. The manual lists the optional extras.
    data : array or tuple of arrays
        NumPy, SciPy sparse, pandas or Dask, with one row a sample.
    mu : float, default=None
        The bound on the trace norm.
    alpha : float, default=None
        Instead of bounding the trace norm, add `alpha` times it to the loss, which must then
        never be negative.
    domain : {"general", "symmetric", "psd"}, default="general"
        Whether W is any matrix, a symmetric one, or a positive semidefinite one.
    start : Solution or array, default=None
        Where to start, after projection onto the domain; None means W = 0.
    power_iter : int, "log", "linear" or callable, default="log"
        The power iterations in epoch t, counted from 1: a constant, ``floor(1 + log10(t))``,
        t itself, or a function of t.
    solver : {"corrective", "vanilla", "away", "pairwise"}, default="corrective"
        "corrective" adds a block of directions in each epoch and re-optimises them all.
        "vanilla" is Algorithm 2 of Zheng, Bellet and Gallinari (2018), which adds one. "away"
        and "pairwise" can also take weight off an earlier one.
    oracle : {"power", "lanczos", "exact", "average"}, default="power"
        How new directions are found: by the distributed power method; by Lanczos, which makes
        more of the same products; by decomposing the whole gradient on the driver; or by
        averaging each chunk's own singular vectors, which is biased (not with "corrective").
    power_init : {"auto", "random", "average", "previous"}, default="auto"
        Where the power or Lanczos iterations start. "auto" is "previous" for the corrective
        solver, and "random" for the others.
    step : "line_search", "diminishing" or float, default="line_search"
        The step of the vanilla solver: the best one, ``2 / (t + 2)``, or a constant in (0, 1].
    batch_size : int, default=None
        If given, the first epoch sees about this many random rows, and later ones more until
        they see all. `gap_` always comes from all the rows.
    max_iter : int, default=200
        The largest number of epochs.
    tol : float, default=1e-4
        Stop once `gap_` is at most `tol` times the loss of the model with zero weights. With 0,
        run `max_iter` epochs.
    random_state : int, RandomState or None, default=None
        Seeds whatever is drawn at random, such as starting vectors and batches.
    verbose : bool, default=False
        Whether to show a progress bar with the objective, the gap and the rank.
    callback : callable, default=None
        Called after each epoch with an `Epoch`. If it returns True the fit ends there, with a
        certified `gap_` and no warning.

    Returns
    -------
    Solution
        The matrix `W_`, its certified `gap_`, and `history_`.

    References
    ----------
    W. Zheng, A. Bellet and P. Gallinari (2018). A distributed Frank-Wolfe framework for learning
    low-rank matrices with the trace norm.

    W. Zheng (2018). A distributed Frank-Wolfe framework for trace norm minimization via the bulk
    synchronous parallel model. Thesis, Sorbonne Université.

    Examples
    --------
    >>> import numpy as np
    >>> from dfwlearn import frank_wolfe
    >>> class Nearest:
    ...     shape = (2, 2)
    ...     def loss(self, W, A):
    ...         return 0.5 * ((W - A) ** 2).sum()
    ...     def gradient(self, W, A):
    ...         return (W - A).sum(axis=0)
    >>> A = np.array([[[3.0, 0.0], [0.0, -1.0]]])
    >>> frank_wolfe(Nearest(), A, mu=2, domain="psd").singular_values_.round(3)
    array([2.])
    """
    parameters = {k: v for k, v in locals().items() if k not in ("task", "data", "start")}
    if (mu is None) == (alpha is None):
        raise ValueError("Set one of mu, which bounds the trace norm, and alpha, a penalty on it.")
    if mu is not None:
        check_value("mu", mu, POSITIVE)
    parameters["mu"] = mu or "auto"  # as an estimator has it beside alpha

    with FitContext(Solution(), parameters) as context:
        shape = check_task(task)
        is_symmetric = Domain(domain) is not Domain.GENERAL
        if is_symmetric and shape[0] != shape[1]:
            raise ValueError(f"domain={domain!r} needs a square W; the task's shape is {shape}.")
        check_matrix_fits("A task", shape, smallest_memory(), "Use a smaller shape.")
        previous = _start(start, shape)
        engine = context.load(task_sources(data))
        engine.bind(TaskChunk.of, task, is_symmetric)
        zero = Factored(np.zeros((shape[0], 0)), np.zeros((shape[1], 0)))
        loss, G = engine.sum(TaskChunk.visible_gradient, zero)
        check_linearization(loss, G)
        _check_sign(loss, alpha)
        slope = float(np.linalg.norm(G))
        reach = mu or loss / (alpha or 1.0) or 1.0
        known = MatrixLoss(bool(getattr(task, "quadratic", False)), 0.0 if alpha else -math.inf)
        null = NullFit.at_zero(abs(loss) or slope * reach or 1.0, np.full(shape[1], engine.n_rows))
        problem = Problem(Design.plain(engine.n_rows, np.ones(shape[0])), known, null)
        runner = TaskSolver(engine, problem, context.options(), Domain(domain), slope, reach)
        choose_and_solve(context, runner, None, previous)
        solution = context.store()
    _check_sign(solution.history_["objective"][-1] - (alpha or 0) * solution.mu_, alpha, loss)
    return solution


def _check_sign(loss: float, alpha: float | None, scale: float = 0.0) -> None:
    if alpha and loss < -_ROUNDING * scale:
        raise ValueError(
            f"With alpha, the task's loss must never be negative, but it is {loss:.3g}. Add a "
            "constant to it, or use mu."
        )
