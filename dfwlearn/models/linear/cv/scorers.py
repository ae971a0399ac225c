"""Makes any of scikit-learn's scorers work on a fold of the CV estimators."""

from __future__ import annotations

import copy
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer

from dfwlearn.kernels.matrix import Array


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in callables do not say
        return {}


def takes_weights(scorer: Any) -> bool:
    """Return whether a scorer takes `sample_weight`; if not, warn as GridSearchCV does."""
    parameters = _parameters(getattr(scorer, "_score_func", scorer))
    is_open = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if "sample_weight" in parameters or is_open:
        return True
    warnings.warn(
        f"The scoring {scorer!r} does not take sample_weight, so the folds are fitted with the "
        "weights but scored without them.",
        stacklevel=3,
    )
    return False


def _over_observed(metric: Callable[..., float], y: Any, predicted: Array, **options: Any) -> float:
    """Return the mean over the targets of a metric of each one's observed rows."""
    y = np.asarray(y).reshape(len(predicted), -1)
    weights = options.pop("sample_weight", None)
    scores = []
    for truth, guess in zip(y.T, predicted.reshape(y.shape).T, strict=True):
        seen = ~np.isnan(truth)
        if weights is not None:
            seen &= np.asarray(weights) > 0
            options["sample_weight"] = np.asarray(weights)[seen]
        if seen.sum() >= 2:  # as in `score`
            scores.append(metric(truth[seen], guess[seen], **options))
    return float(np.mean(scores)) if scores else float("nan")


def _over_annotated(scorer: Any) -> Callable[..., float]:
    """Return a scorer's metric of tags, taken over the entries that were annotated."""
    metric, declared = scorer._score_func, _parameters(scorer._score_func).get("average")
    average = scorer._kwargs.get("average", declared and declared.default)
    if average not in ("macro", "micro"):
        raise ValueError(
            f"The scoring {scorer!r} cannot skip the tags that were not annotated. Use None, a "
            "macro or micro average such as 'f1_macro' or 'roc_auc', or a callable of your own."
        )

    def of_tags(y: Any, predicted: Array, **options: Any) -> float:
        for name in "average", "pos_label":  # for one tag, the defaults score its positives
            options.pop(name, None)
        if average == "macro":
            return _over_observed(metric, y, predicted, **options)
        if options.get("sample_weight") is not None:
            options["sample_weight"] = np.repeat(options["sample_weight"], predicted.shape[1])
        return _over_observed(metric, np.ravel(y), predicted.ravel(), **options)

    return of_tags


def is_own_metric_of_scikit_learn(scorer: Any) -> bool:
    """Return whether a scorer applies one of the functions of `sklearn.metrics`."""
    metric = getattr(scorer, "_score_func", None)
    return getattr(metric, "__module__", "").startswith("sklearn.")


def names_no_label(scorer: Any) -> bool:
    """Return whether a scorer can be given the classes' numbers in place of their labels.

    scikit-learn's metrics refuse dates, bytes and most objects, and take 1 for the positive class.
    """
    return is_own_metric_of_scikit_learn(scorer) and not {"labels", "pos_label"} & {*scorer._kwargs}


def fold_scorer(scoring: Any, classes: Array | None, has_gaps: bool, has_labels: bool) -> Any:
    """Return the scorer that `scoring` names, made to cope with what a fold can hold.

    Its metric gets NumPy predictions even if X is lazy. One that reads probabilities is told all
    the classes, as a fold may lack a rare one. With gaps in y, one of scikit-learn's own metrics
    sees only the observed values. A plain callable is returned as it is.
    """
    scorer = get_scorer(scoring)
    if not hasattr(scorer, "_score_func"):
        return scorer
    metric = scorer._score_func
    scorer = copy.copy(scorer)
    apply = metric
    if has_gaps and is_own_metric_of_scikit_learn(scorer):
        apply = _over_annotated(scorer) if has_labels else functools.partial(_over_observed, metric)
    reads_scores = scorer._response_method not in ("predict", None)
    if classes is not None and reads_scores and "labels" in _parameters(metric):
        scorer._kwargs = {"labels": classes} | scorer._kwargs

    @functools.wraps(metric)
    def on_arrays(y: Any, predicted: Any, **options: Any) -> float:
        return apply(y, np.asarray(predicted), **options)

    scorer._score_func = on_arrays
    return scorer
