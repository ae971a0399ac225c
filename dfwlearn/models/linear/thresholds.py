"""Chooses the probabilities above which a tagger gives its tags.

For calibrated probabilities, the best cut for F1 is half the best F1 (Lipton, Elkan and
Naryanaswamy, 2014). Tagging the k most probable rows has an expected F1 of
``2 (sum of their probabilities) / (k + sum of all)``. That needs no labels, so the training rows
serve. Their probabilities are counted in bins, which gives one answer however the rows are split.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.summary import DataSummary, Fold
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.objectives.columns import Columns

EVEN_ODDS = 0.5

# Bins of the log-odds. No cut is above 0, nor usefully below one in a million. F1 is flat around
# its best cut, so a step of 7% in the odds costs it about a ten-thousandth.
_LOWEST_SCORE, _N_BINS = -14.0, 200


def given_thresholds(threshold: Any, n_tags: int, names: Any = None) -> Array:
    """Return the cut of each tag before any is chosen. A series or a dict goes by tag names."""
    if isinstance(threshold, str):
        return np.full(n_tags, EVEN_ODDS)
    if hasattr(threshold, "keys"):
        tags = list(names or range(n_tags))
        if set(threshold.keys()) == set(tags):
            threshold = [threshold[tag] for tag in tags]
        elif list(threshold.keys()) != list(range(n_tags)):
            strays = sorted(set(threshold.keys()) ^ set(tags), key=str)
            raise ValueError(f"threshold and y name different tags, such as {strays[0]!r}.")
        else:
            threshold = [threshold[place] for place in range(n_tags)]
    if np.ndim(threshold) and len(threshold) != n_tags:
        raise ValueError(f"threshold has {len(threshold)} values, but y has {n_tags} tags.")
    return np.zeros(n_tags) + np.asarray(threshold, np.float64)


def _histograms(
    start: int, X: Matrix, y: Matrix, w: Any, fold: Fold | None, columns: Columns, model: Predictor
) -> Array:
    """Return the weight of the rows in each tag's bins, and the sum of their probabilities."""
    w = np.ones(X.shape[0]) if w is None else w
    w = w if fold is None else w * fold.counts(start, y)[0]
    n_tags = len(model.b)
    sums, firsts = np.zeros((2, n_tags * _N_BINS)), np.arange(n_tags) * _N_BINS
    for rows, scores in model.tiles(columns.narrowed(X)):
        heights = np.clip(1 - scores / _LOWEST_SCORE, 0, 1) * (_N_BINS - 1)
        bins = (heights.astype(np.intp) + firsts).ravel()
        weights = np.repeat(w[rows], n_tags)
        sums[0] += np.bincount(bins, weights, sums.shape[1])
        sums[1] += np.bincount(bins, weights * expit(scores).ravel(), sums.shape[1])
    return sums.reshape(2, n_tags, _N_BINS)


def _best_cuts(histograms: Array) -> Array:
    """Return half of the best expected F1 of each histogram."""
    tagged, hits = np.cumsum(histograms[..., ::-1], axis=-1)
    return (hits / (tagged + hits[..., -1:])).max(axis=-1, initial=0, where=tagged > 0)


def choose_thresholds(rule: str, engine: Engine, summary: DataSummary, model: Predictor) -> Array:
    """Return the cuts that are best for a `rule`, from one pass over the training rows.

    The `model` takes the columns of the `summary`.
    """
    histograms = engine.scan(_histograms, summary.fold, summary.columns, model)
    totals = summary.problem.null.totals
    assert totals is not None
    with np.errstate(invalid="ignore"):
        cuts = _best_cuts(histograms if rule == "macro_f1" else histograms.sum(axis=1))
    return np.where(totals > 0, cuts, EVEN_ODDS)  # a tag that never occurred is never given
