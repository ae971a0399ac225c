"""A TableEncoder as a ColumnTransformer, whose features are linear in the encoder's.

Pooled levels and flags of gaps have no converter to ONNX. So a pool's weight goes into the
intercept, and a flag is the difference of two imputers that fill in different values.
"""

from __future__ import annotations

from collections.abc import Iterator
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.codings import Coding, Levels, Numbers, Times
from dfwlearn.models.table.encoder import TableEncoder
from dfwlearn.models.table.survey import CALENDAR

_PANDAS_GAP = "<a gap of pandas>"  # holds the place of pandas.NA, which a fit cannot sort
_ACCESSORS = {"month": "dt.month", "weekday": "dt.day_of_week", "hour": "dt.hour"}
_DAY = 86_400  # seconds


class _Part(NamedTuple):
    """Some steps that read one column, and the weights of what they return."""

    steps: list[Any]
    weights: Array
    """A row for each of their features."""
    offset: Any = 0.0
    """What they add to the intercept."""


class _Known(NamedTuple):
    """A step whose fitted attributes are set afterwards, since there is no data to fit it on."""

    step: Any
    attributes: dict[str, float]


def _calls(*functions: Any) -> list[Any]:
    return [FunctionTransformer(function) for function in functions]


def _seconds() -> list[Any]:
    return _calls(attrgetter("dt"), methodcaller("total_seconds"), methodcaller("to_frame"))


def _of_numbers(coding: Numbers, weights: Array, reading: list[Any]) -> Iterator[_Part]:
    flag = weights[1:] if coding.has_flag else 0.0
    fills = [(coding.mean, weights[:1] - flag), (coding.mean + coding.scale, flag)]
    scaler = _Known(
        StandardScaler(), {"mean_": coding.mean, "scale_": coding.scale, "var_": coding.scale**2}
    )
    for fill, own in fills[: 1 + coding.has_flag]:
        imputer = _Known(SimpleImputer(), {"statistics_": fill})
        yield _Part([*reading, imputer, scaler], np.asarray(own))


def _one_hot(levels: Any) -> OneHotEncoder:
    return OneHotEncoder(categories=[levels], handle_unknown="ignore")


def _of_times(coding: Times, weights: Array) -> Iterator[_Part]:
    import pandas as pd

    clock = [FunctionTransformer(pd.to_datetime, kw_args={"format": "ISO8601"})]
    if coding.zone:
        clock += _calls(methodcaller("astype", f"datetime64[ns, {coding.zone}]"))
    clock += _calls(attrgetter("dt"), methodcaller("tz_localize", None))
    for name, seen in zip(CALENDAR, coding.seen, strict=True):
        own, weights = np.split(weights, [len(seen)])
        if len(seen):
            part = _calls(
                attrgetter(_ACCESSORS[name]),
                methodcaller("astype", float),
                methodcaller("to_frame"),
            )
            yield _Part([*clock, *part, _one_hot(seen + 1.0 * (name == "month"))], own)
    since = [*clock, *_calls(methodcaller("sub", pd.Timestamp(0))), *_seconds()]
    yield from _of_numbers(Numbers(*coding.trend), weights, since)


def _of_levels(coding: Levels, weights: Array) -> Iterator[_Part]:
    pool = weights[-1] if coding.has_pool else np.zeros(weights.shape[1])
    own, levels = weights[: len(weights) - coding.has_pool] - pool, coding.levels.tolist()
    if not coding.has_gaps and all(type(level) is bool for level in levels):
        levels = list(map(int, levels))  # which ONNX can take
    if all(type(level) in (int, float) for level in levels) and levels:
        yield _Part([_one_hot(np.array(levels + [np.nan] * coding.has_gaps))], own, pool)
    elif coding.has_gaps:  # scikit-learn tells the kinds of gap apart
        gaps = np.array([*levels, _PANDAS_GAP, None, np.nan], object)
        yield _Part([_one_hot(gaps)], np.vstack([own, own[-1], own[-1]]), pool)
    else:
        yield _Part(
            [_one_hot(np.array(levels or [""], object))], own if levels else 0 * pool[None], pool
        )


def _parts(label: Any, coding: Coding, weights: Array) -> Iterator[_Part]:
    if isinstance(coding, Levels):
        return _of_levels(coding, weights)
    if isinstance(coding, Numbers):
        return _of_numbers(coding, weights, _seconds() if coding.is_duration else [])
    if 0 <= coding.trend[0] < _DAY:
        raise ValueError(
            f"to_sklearn cannot convert the times of day in column {label!r}. Join them to their "
            "dates, or turn them into numbers."
        )
    return _of_times(coding, weights)


def _example(coding: Coding | None) -> Any:
    """Return a cell of the kind that a column holds."""
    import pandas as pd

    if isinstance(coding, Times):
        return pd.Timestamp(0, tz=coding.zone)
    if isinstance(coding, Levels):
        first = next(iter(coding.levels), "")
        if coding.has_gaps:
            return float(first) if type(first) is int else first
        return int(first) if type(first) is bool else first
    return pd.Timedelta(0) if coding and coding.is_duration else 0.0


def table_twin(encoder: TableEncoder, weights: Array) -> tuple[ColumnTransformer, Array, Any]:
    """Return the transformer, the weights of its features, and what to add to the intercept.

    `weights` has a row for each of the encoder's features.
    """
    import pandas as pd

    assembly, is_named = encoder._assembly(), hasattr(encoder, "feature_names_in_")
    by_column = np.split(weights, assembly.edges[1:-1])
    transformers = []
    parts: list[_Part] = []
    for (label, coding), own in zip(assembly.codings.items(), by_column, strict=True):
        key = label if is_named else assembly.labels.index(label)
        for part in _parts(label, coding, own):
            steps = [each.step if isinstance(each, _Known) else each for each in part.steps]
            takes_series = isinstance(steps[0], FunctionTransformer)
            transformers.append(
                (f"part{len(parts)}", make_pipeline(*steps), key if takes_series else [key])
            )
            parts.append(part)
    example = pd.DataFrame(
        {label: [_example(assembly.codings.get(label))] for label in assembly.labels}
    )
    twin = ColumnTransformer(transformers).fit(example)
    for part, (_, fitted, _) in zip(parts, twin.transformers_, strict=False):
        for step, known in zip(fitted.named_steps.values(), part.steps, strict=True):
            for name, value in known.attributes.items() if isinstance(known, _Known) else ():
                setattr(step, name, np.array([value]))
        if (levels := getattr(fitted[-1], "categories_", [np.zeros(0)])[0]).dtype == object:
            levels[levels == _PANDAS_GAP] = pd.NA
    return twin, np.vstack([part.weights for part in parts]), sum(part.offset for part in parts)
