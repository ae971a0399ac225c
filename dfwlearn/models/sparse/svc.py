"""The kernel support vector machine, with the examples spread over the workers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from dfwlearn.base.estimator import Advice, public
from dfwlearn.base.mixins import ClassificationMixin, positives
from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.partition import Source, stack
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.progress import Callback
from dfwlearn.fitting.summary import summarise
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.labels import ClassLabels
from dfwlearn.inputs.targets import Encoding, Targets
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.sparse.base import SparseEstimator
from dfwlearn.models.sparse.example_chunk import ExampleChunk, Kernel
from dfwlearn.models.sparse.example_run import ExampleRun, Support
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options


def _chunk(
    start: int, X: Matrix, y: Array, w: Any, encoding: Encoding, C: float, kernel: Kernel
) -> ExampleChunk:
    assert encoding.classes is not None
    codes, w = encoding.encode(y, w)
    costs = np.full(len(codes), C) if w is None else C * w
    return ExampleChunk(start, X, codes, costs, kernel, positives(encoding.classes))


def _kernel_product(kernel: Kernel, support: Matrix, X: Matrix, weights: Array) -> Array:
    return kernel.times(X, support, weights)


@public
class FrankWolfeKernelSVC(ClassificationMixin, SparseEstimator):
    """A kernel support vector machine with the squared hinge loss, which never forms the kernel.

    Minimises ``a^T K a`` over the simplex, where ``K_ij = y_i y_j (k(x_i, x_j) + 1)``, plus
    ``1 / C`` on the diagonal. That is the dual of ``||w||^2 + b^2 + C * sum(hinge^2)``. Each of
    more than two classes is fitted against the rest. Here `tol` is relative to the objective.

    Parameters
    ----------
    C : float, default=1.0
        The weight of the loss.
    kernel : str or callable, default="rbf"
        A name from `sklearn.metrics.pairwise.kernel_metrics`, or ``kernel(X, Z)`` for two sets
        of rows. It must be positive semidefinite on the data.
    gamma : float, "scale" or "auto", default="scale"
        As in scikit-learn's SVC: "scale" is ``1 / (n_features * X.var())``, and "auto" is
        ``1 / n_features``.
    degree : int, default=3
        The degree of the polynomial kernel.
    coef0 : float, default=0.0
        The constant in the polynomial and the sigmoid kernel.
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weight of each sample by that of its class. "balanced" gives every class
        the same total weight.
    solver : {"corrective", "vanilla"}, default="corrective"
        "corrective" takes in many atoms in each epoch and re-optimises on the driver. "vanilla" is
        Algorithm 3 of Bellet et al. (2014), which takes one and sends least.
    step : "line_search", "diminishing" or float, default="line_search"
        The step of the vanilla solver: the best one, ``2 / (t + 2)``, or a constant in (0, 1].
    max_iter : int, default=200
        The largest number of epochs.
    tol : float, default=1e-4
        Stop once `gap_` is at most `tol` times the objective. With 0, run `max_iter` epochs.
    random_state : int, RandomState or None, default=None
        Seeds whatever is drawn at random, such as starting vectors and batches.
    verbose : bool, default=False
        Whether to show a progress bar with the objective, the gap and the rank.
    callback : callable, default=None
        Called after each epoch with an `Epoch`. If it returns True the fit ends there, with a
        certified `gap_` and no warning.
    warm_start : bool, default=False
        Whether to start from the previous fit, projected onto the new bound.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    support_ : ndarray of shape (n_support,)
        The row numbers of the support vectors.
    support_vectors_ : ndarray or sparse matrix of shape (n_support, n_features)
        Those rows.
    dual_coef_ : ndarray of shape (n_classes, n_support), or (1, n_support) for two classes
        The scores are ``k(X, support_vectors_) @ dual_coef_.T + intercept_``.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        The intercept.
    gamma_ : float
        The `gamma` that was used.
    gap_ : float
        A certified bound on how far the objective is above its least value, summed over classes.
    n_iter_ : int
        The number of epochs.
    history_ : dict of ndarray of shape (n_iter_,)
        As for the trace-norm models, but "rank" counts the atoms in use and "power_iter" is 0.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names, if X had any and all were strings.

    References
    ----------
    A. Bellet, Y. Liang, A. Bagheri Garakani, M.-F. Balcan and F. Sha (2014). Distributed
    Frank-Wolfe algorithm: a unified framework for communication-efficient sparse learning.

    Examples
    --------
    >>> from sklearn.datasets import make_circles
    >>> from dfwlearn import FrankWolfeKernelSVC
    >>> X, y = make_circles(factor=0.5, random_state=0)
    >>> FrankWolfeKernelSVC(C=10).fit(X, y).score(X, y)
    1.0
    """

    support_: Array
    support_vectors_: Matrix
    dual_coef_: Array
    intercept_: Array
    gamma_: float

    def __init__(
        self,
        C: float = 1.0,
        *,
        kernel: Any = "rbf",
        gamma: float | str = "scale",
        degree: int = 3,
        coef0: float = 0.0,
        class_weight: Mapping[Any, float] | str | None = None,
        solver: str = "corrective",
        step: str | float = "line_search",
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self.C = C
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.class_weight = class_weight
        self.solver = solver
        self.step = step
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def _advice(self, parameters: dict[str, Any]) -> Advice:
        return Advice("a lower C", "its objective")

    def _targets(self, y: Any) -> Targets:
        return ClassLabels(self.class_weight)

    def _runs(
        self, context: FitContext[Self], sources: list[Source], targets: Targets, options: Options
    ) -> tuple[list[ExampleRun], None]:
        names = getattr(self, "feature_names_in_", np.zeros(0)).tolist()
        engine = context.load(sources)
        d = self.n_features_in_
        summary = summarise(engine, targets, True, names)
        self._set_classes(summary.encoding.classes, "dual_coef_")
        variance = float(summary.moments.variance.mean() + summary.moments.mean.var())
        rules = {"scale": 1 / (d * variance) if variance else 1.0, "auto": 1 / d}
        self.gamma_ = rules[self.gamma] if isinstance(self.gamma, str) else float(self.gamma)
        kernel = Kernel(self.kernel, self.gamma_, self.degree, self.coef0)
        self._kernel = self.kernel, self.degree, self.coef0
        engine.bind(_chunk, summary.encoding, float(self.C), kernel)
        runs = [
            ExampleRun(engine, i, options, kernel) for i in range(len(positives(self.classes_)))
        ]
        for run, signed in zip(runs, self.dual_coef_ if context.is_warm else (), strict=False):
            if (used := (signed != 0) & (self.support_ < engine.n_rows)).any():
                run.start_from(self.support_[used], np.abs(signed[used]))
        return runs, None

    def _store(self, history: History, facts: None) -> None:
        models: list[Support] = history.iterate
        used = [model.signed != 0 for model in models]
        numbers = np.concatenate([m.numbers[u] for m, u in zip(models, used, strict=True)])
        rows = stack([stack(m.rows, 0)[u] for m, u in zip(models, used, strict=True)], 0)
        self.support_, first = np.unique(numbers, return_index=True)
        self.support_vectors_ = rows[first]
        self.dual_coef_ = np.zeros((len(models), len(first)))
        for coef, model, own in zip(self.dual_coef_, models, used, strict=True):
            coef[np.searchsorted(self.support_, model.numbers[own])] = model.signed[own]
        self.intercept_ = self.dual_coef_.sum(axis=1)

    def _predictor(self, single: bool, names: Names) -> Predictor:
        kernel = Kernel(self._kernel[0], self.gamma_, *self._kernel[1:])
        product = partial(_kernel_product, kernel, self.support_vectors_)
        return Predictor(self.dual_coef_.T, None, self.intercept_, names, product)
