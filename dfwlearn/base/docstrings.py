"""The parts of the estimators' docstrings that they have in common."""

from __future__ import annotations

import inspect
import re
from typing import TypeVar

T = TypeVar("T")

_PARTS = {
    "radius": """\
mu : float or "auto", default="auto"
    The bound on the trace norm of the solution; a smaller one gives a lower rank. "auto"
    follows the scale of the data, and is a starting point for a search.
alpha : float, default=None
    Instead of bounding the trace norm, add `alpha` times it to the loss.""",
    "solver": """\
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
step : {"line_search", "diminishing"} or float, default="line_search"
    The step of the vanilla solver: the best one, ``2 / (t + 2)``, or a constant in (0, 1].""",
    "batch_size": """\
batch_size : int, default=None
    If given, the first epoch sees about this many random rows, and later ones more until
    they see all. `gap_` always comes from all the rows.""",
    "linear": """\
representation : {"auto", "dense", "low_rank"}, default="auto"
    "dense" forms the gradient and the second moments of X. "low_rank" never forms an array
    of n_features x n_features or n_features x n_outputs. "auto" picks by cost.
fit_intercept : bool, default=True
    Whether to fit an intercept, which is neither bounded nor penalised.""",
    "stopping": """\
max_iter : int, default=200
    The largest number of epochs.
tol : float, default=1e-4
    Stop once `gap_` is at most `tol` times the loss of the model with zero weights. With 0,
    run `max_iter` epochs.""",
    "seed": """\
random_state : int, RandomState or None, default=None
    Seeds whatever is drawn at random, such as starting vectors and batches.""",
    "watching": """\
verbose : bool, default=False
    Whether to show a progress bar with the objective, the gap and the rank.
callback : callable, default=None
    Called after each epoch with an `Epoch`. If it returns True the fit ends there, with a
    certified `gap_` and no warning.""",
    "l1": """\
mu : float or "auto", default="auto"
    The bound on the l1 norm of the weights; a smaller one uses fewer features. "auto" follows
    the scale of the data, and is a starting point for a search.
groups : list, default=None
    Lists of column numbers or names that cover each column once, or a label for each column.
    The bound is then on the sum of the groups' Euclidean norms.
fit_intercept : bool, default=True
    Whether to fit an intercept, which is not bounded.""",
    "sparse_solver": """\
solver : {"corrective", "vanilla"}, default="corrective"
    "corrective" takes in many atoms in each epoch and re-optimises on the driver. "vanilla" is
    Algorithm 3 of Bellet et al. (2014), which takes one and sends least.
step : {"line_search", "diminishing"} or float, default="line_search"
    The step of the vanilla solver: the best one, ``2 / (t + 2)``, or a constant in (0, 1].""",
    "sparse_record": """\
gap_ : float
    A certified bound on how far the objective is above its least value, summed over classes.
n_iter_ : int
    The number of epochs.
history_ : dict of ndarray of shape (n_iter_,)
    As for the trace-norm models, but "rank" counts the atoms in use and "power_iter" is 0.""",
    "grid": """\
mus : int or array-like of float, default=20
    The bounds on the trace norm to try, or how many to space evenly on a log scale from
    1/30 of ``mu="auto"`` to 5 times it.
cv : int, splitter or iterable of splits, default=None
    As in scikit-learn; None means 5 folds, stratified for a classifier.
scoring : str or callable, default=None
    As in scikit-learn. None means `score`, which is computed where the rows are; any other
    scorer brings a fold's targets and predictions to the driver.""",
    "selected": """\
mus_ : ndarray of shape (n_mus,)
    The bounds that were tried, in increasing order. `mu_` is the one with the best mean score.
cv_scores_ : ndarray of shape (n_mus, n_folds)
    The score of each bound on each fold. Folds are fitted to an estimated gap of
    ``sqrt(tol)``, which settles their scores.""",
    "classes": """\
classes_ : ndarray of shape (n_classes,)
    The sorted labels.
coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
    The weights, built from the factors on each access.
intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
    The intercept.""",
    "class_weight": """\
class_weight : dict, "balanced" or None, default=None
    Multiplies the weight of each sample by that of its class. "balanced" gives every class
    the same total weight.""",
    "tasks": """\
coef_ : ndarray of shape (n_targets, n_features), or (n_features,) for a 1-D y
    The weights, built from the factors on each access.
intercept_ : ndarray of shape (n_targets,), or a float for a 1-D y
    The intercept.""",
    "missing_targets": """\
missing_targets : {"error", "ignore"}, default="error"
    With "ignore", NaN in y marks a value that was not observed. It counts neither in `fit`
    nor in `score`.""",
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
    ``coef_ = (loadings_ * singular_values_) @ components_``.""",
    "rank": """\
rank_ : int
    The rank of the solution.
mu_ : float
    The bound that was used; with `alpha`, the trace norm of the solution.""",
    "record": """\
gap_ : float
    A certified bound on how far the objective is above its least value.
n_iter_ : int
    The number of epochs.
history_ : dict of ndarray of shape (n_iter_,)
    For each epoch "objective", "gap", "rank" and "power_iter", and the running totals
    "seconds", "rounds" and "floats_sent". Only the last gap is certified.""",
    "features": """\
n_features_in_ : int
    The number of features.
feature_names_in_ : ndarray of shape (n_features_in_,)
    The column names, if X had any and all were strings.""",
}
_PARTS["run"] = "\n".join(_PARTS[name] for name in ("stopping", "seed", "watching"))


def with_shared_docs(cls: T) -> T:
    """Replace each line ``{part}`` of a docstring."""
    if cls.__doc__:
        text = inspect.cleandoc(cls.__doc__)
        cls.__doc__ = re.sub(r"^\{(\w+)\}$", lambda found: _PARTS[found[1]], text, flags=re.M)
    return cls
