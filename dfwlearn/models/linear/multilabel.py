"""A logistic regression for each label, under one trace-norm bound."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import log_expit
from sklearn.utils import Tags

from dfwlearn.base import inputs
from dfwlearn.base.docstrings import with_shared_docs
from dfwlearn.base.labels import Indicators, OneVsRest
from dfwlearn.base.mixins import Link, LowRankClassifyingEstimator, one_vs_rest
from dfwlearn.base.progress import Callback
from dfwlearn.base.summary import DataSummary
from dfwlearn.base.targets import Targets
from dfwlearn.kernels.matrix import Array
from dfwlearn.solvers.options import Schedule


@with_shared_docs
class TraceNormMultiLabelClassifier(LowRankClassifyingEstimator):
    """Logistic regression for many labels, any number of which can apply to a row.

    Minimises the logistic loss of ``X W + b``, summed over the samples and the labels, subject
    to ``||W||_* <= mu``. y is a dense or sparse table of 0 and 1, with a column for each label.
    As in scikit-learn, a single column is read as one class a row, and fitted one against the
    rest.

    Parameters
    ----------
    {radius}
    {solver}
    {batch_size}
    {linear}
    {run}
    {warm_start}

    Attributes
    ----------
    classes_ : ndarray of shape (n_labels,)
        The column numbers of y, or the sorted classes of a single column.
    coef_ : ndarray of shape (n_labels, n_features)
        The weights, built from the factors on each access.
    intercept_ : ndarray of shape (n_labels,)
        The intercept.
    {fitted}
    {rank}
    {record}
    {features}

    Examples
    --------
    >>> from sklearn.datasets import make_multilabel_classification
    >>> from dfwlearn import TraceNormMultiLabelClassifier
    >>> X, Y = make_multilabel_classification(n_classes=8, random_state=0)
    >>> TraceNormMultiLabelClassifier(mu=2).fit(X, Y).predict_proba(X).shape
    (100, 8)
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
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self._keep(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _targets(self, y: Any) -> Targets:
        table = y if hasattr(y, "shape") else np.asarray(y, dtype=object)
        return Indicators() if inputs.width(table) > 1 else OneVsRest()

    def _store_outputs(self, V: Array, b: Array, found: DataSummary) -> None:
        classes, self._multilabel = found.encoding.classes, found.encoding.classes is None
        self.classes_ = np.arange(len(b)) if classes is None else classes
        self.loadings_, self.intercept_ = V, b

    def _log_probabilities(self) -> Link:
        return log_expit if self._multilabel else one_vs_rest
