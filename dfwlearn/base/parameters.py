"""Checks the estimators' parameters, each alone and in combination."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import get_scorer_names
from sklearn.metrics.pairwise import kernel_metrics

from dfwlearn.kernels.losses.named import NAMED
from dfwlearn.solvers.options import MOST_POWER_ITERATIONS, power_iterations


class Rule(NamedTuple):
    """What a parameter accepts."""

    accepts: Callable[[Any], bool]
    wording: str

    def __or__(self, other: Rule) -> Rule:
        return Rule(
            lambda value: self.accepts(value) or other.accepts(value),
            f"{self.wording} or {other.wording}",
        )


def _number(test: Callable[[Any], bool], wording: str, kind: type = Real) -> Rule:
    return Rule(lambda v: isinstance(v, kind) and not isinstance(v, bool) and test(v), wording)


def one_of(*names: str) -> Rule:
    """Return the rule that accepts these strings."""
    return Rule(lambda v: isinstance(v, str) and v in names, " or ".join(map(repr, names)))


def _instance(kind: Any, wording: str) -> Rule:
    return Rule(lambda value: isinstance(value, kind), wording)


def _count(most: int) -> Rule:
    return _number(lambda v: 1 <= v <= most, f"an integer from 1 to {most:,}", Integral)


_LARGEST = 1e100  # such a number can still be squared, and multiplied by data
_MOST_RADII = 10_000  # each is a fit in every fold; neighbours would differ by less than `tol`
_HIGHEST_DEGREE = 100  # beyond it, a polynomial kernel overflows on all but tiny products

POSITIVE = _number(lambda v: 1 / _LARGEST <= v <= _LARGEST, "a number from 1e-100 to 1e100")
NON_NEGATIVE = _number(lambda v: 0 <= v <= _LARGEST, "a number from 0 to 1e100")
COUNT = _number(lambda v: 1 <= v < 2**63, "an integer of at least 1 and below 2**63", Integral)
_PROBABILITY = _number(lambda v: 0 <= v <= 1, "a number from 0 to 1")
_NONE = _instance(type(None), "None")
FLAG = _instance(bool | np.bool_, "True or False")
_CALLABLE = Rule(callable, "a callable")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1


def _is_grid(value: Any) -> bool:
    return _is_list(value) and 0 < len(value) <= _MOST_RADII and all(map(POSITIVE.accepts, value))


def _are_probabilities(value: Any) -> bool:
    values = list(value.values()) if isinstance(value, Mapping) else value
    return _is_list(values) and all(map(_PROBABILITY.accepts, values))


def _is_splitter(value: Any) -> bool:
    return not isinstance(value, str) and (hasattr(value, "split") or hasattr(value, "__iter__"))


def _is_range(value: Any) -> bool:
    is_listed = isinstance(value, list | tuple) or getattr(value, "shape", None) == (2,)
    if not is_listed or len(value) != 2:
        return False
    low = -np.inf if value[0] is None else value[0]
    high = np.inf if value[1] is None else value[1]
    is_numeric = isinstance(low, Real) and isinstance(high, Real)
    return is_numeric and low <= high and low != np.inf and high != -np.inf


_RULES = {
    "categorical": one_of("auto") | Rule(_is_list, "a list of columns"),
    "passthrough": Rule(_is_list, "a list of columns") | _NONE,
    "min_frequency": COUNT | _number(lambda v: 0 < v < 1, "a share between 0 and 1") | _NONE,
    "max_categories": COUNT | _NONE,
    "sparse_output": FLAG | one_of("auto"),
    "clip": Rule(_is_range, "a pair (low, high) with low <= high, either of which may be None,")
    | _NONE,
    "mus": _count(_MOST_RADII)
    | Rule(_is_grid, "a non-empty list of at most as many numbers from 1e-100 to 1e100"),
    "cv": _number(lambda v: v >= 2, "an integer of at least 2", Integral)
    | Rule(_is_splitter, "a splitter or an iterable of splits")
    | _NONE,
    "scoring": Rule(
        lambda v: isinstance(v, str) and v in get_scorer_names(), "one of get_scorer_names()"
    )
    | _CALLABLE
    | _NONE,
    "loss": one_of(*NAMED),
    "power": _number(lambda v: 1 <= v <= 2, "a number from 1 to 2"),
    "delta": POSITIVE | one_of("auto"),
    "threshold": _PROBABILITY
    | Rule(_are_probabilities, "one for each tag")
    | one_of("macro_f1", "micro_f1"),
    "missing_targets": one_of("error", "ignore"),
    "unlisted": one_of("missing", "zero"),
    "offsets": one_of("both", "rows", "columns") | _NONE,
    "groups": _instance(list | tuple | range | np.ndarray, "a list") | _NONE,
    "graph": one_of("ring", "complete")
    | Rule(lambda v: isinstance(v, list | tuple) or np.ndim(v) > 1, "one or more matrices"),
    "penalty": one_of("trace_norm", "squared"),
    "epsilon": POSITIVE | one_of("auto"),
    "C": POSITIVE,
    "kernel": one_of(*sorted(kernel_metrics())) | _CALLABLE,
    "gamma": POSITIVE | one_of("scale", "auto"),
    "degree": _count(_HIGHEST_DEGREE),
    "coef0": _number(lambda v: abs(v) <= _LARGEST, "a number from -1e100 to 1e100"),
    "n_neighbors": COUNT,
    "domain": one_of("general", "symmetric", "psd"),
    "power_init": one_of("auto", "random", "average", "previous"),
    "batch_size": COUNT | _NONE,
    "verbose": FLAG | _number(lambda v: v >= 0, "an integer of at least 0", Integral),
    "callback": _CALLABLE | _NONE,
    "mu": POSITIVE | one_of("auto"),
    "alpha": POSITIVE | _NONE,
    "max_rank": COUNT | _NONE,
    "power_iter": _count(MOST_POWER_ITERATIONS) | one_of("log", "linear") | _CALLABLE,
    "solver": one_of("corrective", "vanilla", "away", "pairwise"),
    "oracle": one_of("power", "lanczos", "exact", "average"),
    "step": one_of("line_search", "diminishing")
    | _number(lambda v: 0 < v <= 1, "a number in (0, 1]"),
    "representation": one_of("auto", "dense", "low_rank"),
    "fit_intercept": FLAG,
    "standardize": FLAG,
    "standardize_targets": FLAG,
    "group_column": _instance(str, "a column's name")
    | _number(lambda _: True, "its position", Integral),
    "class_weight": _instance(Mapping, "a dict") | one_of("balanced") | _NONE,
    "max_iter": COUNT,
    "tol": NON_NEGATIVE,
    "warm_start": FLAG,
    "random_state": _number(lambda v: 0 <= v < 2**32, "a seed in [0, 2**32)", Integral)
    | _instance(np.random.RandomState, "a RandomState")
    | _NONE,
}

_FOR_ZEROS = {
    "offsets": ("both", None),
    "standardize": (False,),
    "solver": ("corrective",),
    "oracle": ("power",),
    "power_iter": ("log",),
    "power_init": ("auto",),
}


def _differs_for_zeros(allowed: tuple[Any, ...], value: Any, unlisted: str) -> bool:
    return unlisted == "zero" and value not in allowed


# Two parameters, the values that clash, and why.
_CLASHES: list[tuple[str, str, Callable[[Any, Any], bool], str]] = [
    (
        "mu",
        "alpha",
        lambda mu, alpha: mu != "auto" and alpha is not None,
        "mu bounds the trace norm and alpha penalises it instead, so set only one",
    ),
    (
        "max_rank",
        "solver",
        lambda max_rank, solver: max_rank is not None and solver != "corrective",
        "that solver adds a direction in every epoch; only solver='corrective' takes a cap",
    ),
    (
        "sparse_output",
        "passthrough",
        lambda sparse, passed: sparse not in (False, "auto") and passed is not None,
        "columns that pass through need a frame",
    ),
    *(
        (
            name,
            "unlisted",
            partial(_differs_for_zeros, allowed),
            "that matrix has a scaling and a solver of its own, and no offsets",
        )
        for name, allowed in _FOR_ZEROS.items()
    ),
    ("power", "loss", lambda p, loss: p != 1.5 and loss != "tweedie", "only 'tweedie' has a power"),
    ("delta", "loss", lambda d, loss: d != 1 and loss != "huber", "only 'huber' has a delta"),
    (
        "step",
        "solver",
        lambda step, solver: step != "line_search" and solver != "vanilla",
        "only solver='vanilla' takes a fixed step rule",
    ),
    (
        "oracle",
        "representation",
        lambda oracle, representation: oracle == "exact" and representation == "low_rank",
        "that oracle decomposes the whole gradient, which 'low_rank' never forms",
    ),
    (
        "oracle",
        "power_iter",
        lambda oracle, power_iter: oracle in ("exact", "average") and power_iter != "log",
        "that oracle runs no power iterations",
    ),
    (
        "oracle",
        "power_init",
        lambda oracle, power_init: oracle in ("exact", "average") and power_init != "auto",
        "that oracle runs no power iterations",
    ),
    *(
        (
            name,
            "solver",
            lambda value, solver: value == "average" and solver == "corrective",
            "averaging finds one direction, and that solver needs a block; use solver='vanilla'",
        )
        for name in ("oracle", "power_init")
    ),
]


def is_automatic(parameters: Mapping[str, Any]) -> bool:
    """Return whether the radius is to be chosen from the data."""
    return parameters.get("alpha") is None and parameters.get("mu") == "auto"


def has_automatic_delta(parameters: Mapping[str, Any]) -> bool:
    """Return whether the Huber loss's delta is to be chosen from the data."""
    return parameters.get("delta") == "auto"


def check_value(name: str, value: Any, rule: Rule) -> None:
    """Refuse a value that `rule` does not accept."""
    if not rule.accepts(value):
        raise ValueError(
            f"The {name!r} parameter must be {rule.wording}. Got {reprlib.repr(value)} instead."
        )


def check_parameters(parameters: Mapping[str, Any], own: Mapping[str, Rule] | None = None) -> None:
    """Raise a ValueError that names the first parameter, or pair of them, that is wrong."""
    rules = _RULES | dict(own or {})
    for name, value in parameters.items():
        check_value(name, value, rules[name])
    for first, second, clash, reason in _CLASHES:
        if {first, second} <= parameters.keys() and clash(parameters[first], parameters[second]):
            raise ValueError(
                f"{first}={parameters[first]!r} cannot be combined with "
                f"{second}={parameters[second]!r}: {reason}."
            )
    power_iterations(parameters.get("power_iter", 1), 1)
