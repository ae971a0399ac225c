"""The parts of the estimators' docstrings that they have in common."""

from __future__ import annotations

import inspect
import re
from typing import TypeVar

T = TypeVar("T", bound=type)

_PARTS = {
    "radius": """\
mu : float or "auto", default="auto"
    The bound on the trace norm of the weights; a smaller one gives a lower rank. "auto"
    follows the scale of the data, and is a starting point for a search.
alpha : float, default=None
    Instead of bounding the trace norm, add `alpha` times it to the loss.""",
    "solver": """\
power_iter : int, "log", "linear" or callable, default="log"
    The power iterations in epoch t, counted from 1: a constant, ``floor(1 + log10(t))``,
    t itself, or a function of t.
solver : {"corrective", "vanilla"}, default="corrective"
    "corrective" adds a block of directions in each epoch and re-optimises them all.
    "vanilla" is Algorithm 2 of Zheng, Bellet and Gallinari (2018), which adds one.
oracle : {"power", "exact"}, default="power"
    How new directions are found: by the distributed power method, or by decomposing the
    whole gradient on the driver.
step : {"line_search", "diminishing"} or float, default="line_search"
    The step of the vanilla solver: the best one, ``2 / (t + 2)``, or a constant in (0, 1].
representation : {"auto", "dense", "low_rank"}, default="auto"
    "dense" forms the gradient and the second moments of X. "low_rank" never forms an array
    of n_features x n_features or n_features x n_outputs. "auto" picks by cost.
fit_intercept : bool, default=True
    Whether to fit an intercept, which is neither bounded nor penalised.
max_iter : int, default=200
    The largest number of epochs.
tol : float, default=1e-4
    Stop once `gap_` is at most `tol` times the loss of the model with zero weights. With 0,
    run `max_iter` epochs.
random_state : int, RandomState or None, default=None
    Seeds the starting vectors of the power method.""",
    "warm_start": """\
warm_start : bool, default=False
    Whether to start from the previous fit, projected onto the new bound.""",
    "fitted": """\
components_ : ndarray of shape (rank_, n_features)
    Orthonormal directions in feature space that all outputs share.
singular_values_ : ndarray of shape (rank_,)
    The strength of each direction, in decreasing order.
loadings_ : ndarray of shape (n_outputs, rank_)
    How each output uses each direction:
    ``coef_ = (loadings_ * singular_values_) @ components_``.
rank_ : int
    The rank of the weights.
mu_ : float
    The bound that was used; with `alpha`, the trace norm of the solution.
gap_ : float
    A certified bound on how far the objective is above its least value.
n_iter_ : int
    The number of epochs.
history_ : dict of ndarray of shape (n_iter_,)
    For each epoch "objective", "gap", "rank" and "power_iter", and the running totals
    "seconds", "rounds" and "floats_sent". Only the last gap is certified.
n_features_in_ : int
    The number of features.
feature_names_in_ : ndarray of shape (n_features_in_,)
    The column names, if X had any and all were strings.""",
}


def with_shared_docs(cls: T) -> T:
    """Replace each line ``{part}`` of a class's docstring."""
    if cls.__doc__:
        text = inspect.cleandoc(cls.__doc__)
        cls.__doc__ = re.sub(r"^\{(\w+)\}$", lambda found: _PARTS[found[1]], text, flags=re.M)
    return cls
