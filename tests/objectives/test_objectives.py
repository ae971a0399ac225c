"""The representations of one loss agree, and its surveyed curvature matches finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfwlearn.engine.partition import Source
from dfwlearn.engine.session import open_engine
from dfwlearn.fitting.summary import summarise
from dfwlearn.inputs.labels import ClassLabels, Indicators
from dfwlearn.inputs.targets import RealTargets
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request, contrasts, survey
from dfwlearn.models.linear.groups.summary import summarise_groups
from dfwlearn.models.linear.groups.table import GroupColumn
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.group_equations import GroupEquationsObjective
from dfwlearn.objectives.normal_equations import NormalEquationsObjective
from dfwlearn.objectives.rows import RowObjective

rng = np.random.default_rng(0)
X, Y, w = rng.standard_normal((50, 5)) + 3, rng.standard_normal((50, 4)), rng.random(50)
AT = Point(rng.standard_normal((5, 2)), rng.standard_normal((4, 2)), np.zeros(4))


def bound(engine, targets):
    summary = summarise(engine, targets, True, None)
    summary.bind_chunks(engine)
    return summary.problem, Batches(engine)


def sources(targets, y):
    return [Source("X", X, np.asarray), targets.source(y), Source("w", w, np.asarray)]


def test_normal_equations_give_what_the_rows_give():
    with open_engine(sources(targets := RealTargets(), Y)) as engine:
        problem, rows = bound(engine, targets)
        by_rows = RowObjective(problem, rows, True, True).evaluate(AT, float)
        by_gram = NormalEquationsObjective(problem, rows).evaluate(AT, float)
    for first, second in zip(by_rows, by_gram, strict=True):
        assert_allclose(first, second, atol=1e-9)


@pytest.mark.parametrize(
    ("targets", "y"), [(ClassLabels(), Y.argmax(axis=1)), (Indicators(), Y > 0)]
)
def test_the_surveyed_moments_are_the_curvature_of_the_linearised_scores(targets, y):
    axes, is_paired = np.eye(5)[:, [1, 3]], isinstance(targets, ClassLabels)
    change = rng.standard_normal((4, 5))  # of each output's weights on [X axes, X P, 1]
    with open_engine(sources(targets, y)) as engine:
        objective = RowObjective(*bound(engine, targets), True, True)
        request = Request(axes, np.eye(2), np.zeros(5), np.inf, is_paired)
        moments = objective.rows.sum(survey, AT, np.float64, request)[-1]

        def loss(t):
            Q = np.hstack([t * change[:, :2], AT.Q + t * change[:, 2:4]])
            return objective.evaluate(Point(np.hstack([axes, AT.P]), Q, t * change[:, 4]), float)[0]

        second = (loss(1e-4) - 2 * loss(0) + loss(-1e-4)) / 1e-8
    by_contrast = contrasts(4, is_paired) @ change
    found = np.einsum("ci,cij,cj", by_contrast, moments, by_contrast)
    assert found == pytest.approx(second, rel=1e-5)


def test_each_groups_normal_equations_give_what_the_rows_give():
    groups, table = np.arange(50) % 4, np.column_stack([X, np.ones(50)])
    inputs = {"X": table, "y": Y[:, :1], "w": w, "groups": groups}
    with open_engine([Source(name, A, np.asarray) for name, A in inputs.items()]) as engine:
        summary = summarise_groups(
            engine, engine.scan, GroupColumn(5, 5, False), RealTargets(), None, False
        )
        engine.bind(summary.common.chunk)
        problem, at = summary.problem, AT._replace(P=rng.standard_normal((6, 2)))
        rows = RowObjective(problem, Batches(engine), True, True)
        sums = GroupEquationsObjective(problem, rows.rows, summary.grams, summary.slopes)
        for first, second in zip(
            rows.evaluate(at, float)[:3], sums.evaluate(at, float), strict=False
        ):
            assert_allclose(first, second, rtol=1e-9)
        assert_allclose(
            rows.along(at, at.Q[::-1], float), sums.along(at, at.Q[::-1], float), rtol=1e-9
        )
