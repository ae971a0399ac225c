"""A TableEncoder as a ColumnTransformer, whose features are linear in the encoder's.

There is no data to fit its steps on. So they are fitted on stand-ins, which lets scikit-learn set
whatever its version needs, and are then given their real statistics and categories.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from dfwlearn.export import parts as of
from dfwlearn.export.parts import GAP_CODE, Part
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.codings import Levels, Numbers, Times
from dfwlearn.models.table.dates import PARTS
from dfwlearn.models.table.encoder import TableEncoder

_KINDS = "numbers", "flags", "codes", "codes with gaps", "long codes", "text", "other levels"


class _Twin(NamedTuple):
    """A fitted transformer, and the parts that its features come from."""

    transformer: Any
    parts: list[Part]


def _imputer(fills: Sequence[float]) -> SimpleImputer:
    imputer = SimpleImputer().fit(np.zeros((1, len(fills))))
    imputer.statistics_ = np.array(fills)
    return imputer


def _scaling(parts: list[Part]) -> list[Any]:
    fills, means, scales = np.array([part.fitted for part in parts]).T
    scaler = StandardScaler().fit(np.zeros((1, len(parts))))
    scaler.mean_, scaler.scale_, scaler.var_ = means, scales, scales**2
    return [_imputer(fills), scaler]


def _one_hot(parts: list[Part]) -> OneHotEncoder:
    stand_ins = [np.arange(len(part.fitted)) for part in parts]
    encoder = OneHotEncoder(categories=stand_ins, handle_unknown="ignore")
    encoder.fit(np.zeros((1, len(parts)), int))
    encoder.categories = encoder.categories_ = [np.asarray(part.fitted) for part in parts]
    return encoder


def _calls(functions: list[Any]) -> list[Any]:
    return [FunctionTransformer(function) for function in functions]


def _casts(functions: list[Any]) -> list[Any]:
    """Return steps that change only how values are held, which ONNX has no need of.

    skl2onnx takes a FunctionTransformer only if it has no `func`, so these get a `transform`.
    """
    steps = [FunctionTransformer() for _ in functions]
    for step, function in zip(steps, functions, strict=True):
        step.transform = function
    return steps


def _shared(kind: str, parts: list[Part], first: list[Any]) -> _Twin:
    """Return one transformer for all the parts of a kind, after some `first` steps."""
    if kind in ("numbers", "flags"):
        return _Twin(make_pipeline(*first, *_scaling(parts)), parts)
    steps = list(first)
    if kind == "codes with gaps":
        steps.append(_imputer([GAP_CODE] * len(parts)))
    return _Twin(make_pipeline(*steps, _one_hot(parts)), parts)


def _union(first: list[Any], twins: dict[str, _Twin]) -> _Twin:
    union = FeatureUnion([(name, twin.transformer) for name, twin in twins.items()])
    parts = [part for twin in twins.values() for part in twin.parts]
    return _Twin(make_pipeline(*_calls(first), union), parts)


def _of_durations(coding: Numbers, weights: Array) -> _Twin:
    parts = of.number_parts(coding, weights)
    return _union(of.duration_readers(), {p.kind: _shared(p.kind, [p], []) for p in parts})


def _of_times(coding: Times, weights: Array) -> _Twin:
    twins = {}
    for name, seen in zip(PARTS, coding.seen, strict=True):
        own, weights = np.split(weights, [len(seen)])
        if len(seen):
            part = Part(name, seen + 1.0 * (name == "month"), own)
            steps = *_calls(of.calendar_readers(name)), _one_hot([part])
            twins[name] = _Twin(make_pipeline(*steps), [part])
    for part in of.number_parts(Numbers(*coding.trend), weights):
        twins[part.kind] = _shared(part.kind, [part], _calls(of.calendar_readers("seconds")))
    return _union(of.clock_readers(coding.zone), twins)


def _twins(encoder: TableEncoder, weights: Array) -> list[tuple[str, _Twin, Any]]:
    """Return the name, the twin and the columns of each transformer."""
    assembly, is_named = encoder._assembly(), hasattr(encoder, "feature_names_in_")
    by_column = np.split(weights, assembly.edges[1:-1])
    shared: dict[str, list[tuple[Any, Part]]] = defaultdict(list)
    alone: list[tuple[str, _Twin, Any]] = []
    for (label, coding), own in zip(assembly.codings.items(), by_column, strict=True):
        key = label if is_named else assembly.labels.index(label)
        if isinstance(coding, Levels):
            part = of.level_part(coding, own, label)
            shared[part.kind].append((key, part))
        elif isinstance(coding, Times):
            alone.append((f"times {len(alone)}", _of_times(coding, own), key))
        elif coding.is_duration:
            alone.append((f"durations {len(alone)}", _of_durations(coding, own), key))
        else:
            for part in of.number_parts(coding, own):
                shared[part.kind].append((key, part))
    twins = []
    for kind in filter(shared.__contains__, _KINDS):
        keys, parts = map(list, zip(*shared[kind], strict=True))
        twins.append((kind, _shared(kind, parts, _casts(of.readers(kind))), keys))
    return twins + alone


def _assembled(encoder: TableEncoder, twins: list[tuple[str, _Twin, Any]]) -> ColumnTransformer:
    import pandas as pd

    widths = [sum(len(part.weights) for part in twin.parts) for _, twin, _ in twins]
    stand_ins = [
        (name, FunctionTransformer(lambda _, width=width: np.zeros((1, width))), keys)
        for (name, _, keys), width in zip(twins, widths, strict=True)
    ]
    names = getattr(encoder, "feature_names_in_", range(encoder.n_features_in_))
    whole = ColumnTransformer(stand_ins).fit(pd.DataFrame(0.0, [0], names))
    whole.transformers = [(name, twin.transformer, keys) for name, twin, keys in twins]
    whole.transformers_[: len(twins)] = whole.transformers
    whole.sparse_output_ = encoder._is_sparse
    return whole.set_output(transform="default")


def table_twin(encoder: TableEncoder, weights: Array) -> tuple[Any, Array, Any]:
    """Return the transformer, the weights of its features, and what to add to the intercept.

    `weights` has a row for each of the encoder's features.
    """
    with config_context(transform_output="default"):
        twins = _twins(encoder, weights)
        transformer = _assembled(encoder, twins)
    labels = encoder._labels
    if not hasattr(encoder, "feature_names_in_") and labels != list(range(len(labels))):
        # scikit-learn would match columns by position, unless all their labels are text.
        transformer = Pipeline([("order", *_calls([of.by_labels(labels)])), ("all", transformer)])
    parts = [part for _, twin, _ in twins for part in twin.parts]
    weights = np.vstack([part.weights for part in parts])
    return transformer, weights, sum(part.offset for part in parts)
