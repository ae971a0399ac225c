"""Multinomial logistic regression under a trace-norm bound."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dfwlearn.base.docstrings import with_shared_docs
from dfwlearn.base.labels import ClassLabels
from dfwlearn.base.mixins import LowRankClassifyingEstimator
from dfwlearn.base.progress import Callback
from dfwlearn.base.summary import DataSummary
from dfwlearn.base.targets import Targets
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.selection import SelectingEstimator
from dfwlearn.solvers.options import Schedule


class MultinomialEstimator(LowRankClassifyingEstimator):
    """What the classifier is, however its radius is chosen."""

    def _targets(self, y: Any) -> Targets:
        return ClassLabels(self.class_weight)

    def _store_outputs(self, V: Array, b: Array, found: DataSummary) -> None:
        assert found.encoding.classes is not None
        self.classes_ = found.encoding.classes
        self.loadings_, self.intercept_ = (V[1:] - V[:1], b[1:] - b[:1]) if len(b) == 2 else (V, b)

    def _outputs(self, found: DataSummary) -> tuple[Array, Array]:
        V, b = super()._outputs(found)
        return (V, b) if len(b) > 1 else (np.vstack([-V, V]) / 2, np.hstack([-b, b]) / 2)


@with_shared_docs
class TraceNormMultinomialClassifier(MultinomialEstimator):
    """Logistic regression for many classes that share a few directions in feature space.

    Minimises the negative log-likelihood of ``softmax(X W + b)``, summed over the samples,
    subject to ``||W||_* <= mu``, where the trace norm is the sum of the singular values. W has
    a column for each class, also when there are two; `coef_` is then their difference.

    Parameters
    ----------
    {radius}
    {solver}
    {batch_size}
    {linear}
    {class_weight}
    {run}
    {warm_start}

    Attributes
    ----------
    {classes}
    {fitted}
    {rank}
    {record}
    {features}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from dfwlearn import TraceNormMultinomialClassifier
    >>> X, y = load_digits(return_X_y=True)
    >>> model = TraceNormMultinomialClassifier(mu=50).fit(X / 16, y)
    >>> model.rank_, model.predict(X[:5] / 16)
    (9, array([0, 1, 2, 3, 4]))
    """

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self._keep(locals())


@with_shared_docs
class TraceNormMultinomialClassifierCV(SelectingEstimator, MultinomialEstimator):
    """`TraceNormMultinomialClassifier` with `mu` chosen by cross-validation.

    Parameters
    ----------
    {grid}
    {solver}
    {batch_size}
    {linear}
    {class_weight}
    {run}

    Attributes
    ----------
    {selected}
    {classes}
    {fitted}
    {rank}
    {record}
    {features}

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dfwlearn import TraceNormMultinomialClassifierCV
    >>> model = TraceNormMultinomialClassifierCV([0.1, 1, 10]).fit(*load_iris(return_X_y=True))
    >>> model.mu_
    10.0
    """

    def __init__(
        self,
        mus: Any = 20,
        *,
        cv: Any = None,
        scoring: Any = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self._keep(locals())
