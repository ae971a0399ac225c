"""``delta="auto"`` for a long table, from the residuals of its mixed model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dfwlearn.engine.base import Engine
from dfwlearn.fitting.kernel_choice import bind_chunks
from dfwlearn.inputs.targets import RealTargets
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.losses.base import NullFit
from dfwlearn.kernels.losses.huber import Huber
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.moments import Moments
from dfwlearn.models.linear.delta import UNCHOSEN, choose_delta
from dfwlearn.models.linear.groups.summary import GroupSummary
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem


def _moments(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, kind: RealTargets) -> Moments:
    return kind.summarise(y, w)


def _on_targets(
    start: int, X: Matrix, y: Matrix, w: Any, ids: Array, function: Any, null: NullFit
) -> Any:
    return function(Chunk(X, y, w, Huber(UNCHOSEN), 1, null.centre, null.centre))


def with_group_delta(
    engine: Engine, kind: RealTargets, summarise: Callable[[RealTargets], GroupSummary]
) -> RealTargets:
    """Return the targets with the Huber loss of an automatic delta."""

    def fit(delta: float) -> tuple[Problem, Iterate]:
        summary = summarise(kind.with_loss(Huber(delta)))
        bind_chunks(engine, summary.common.chunk)
        return summary.problem, summary.expected

    def visit(function: Callable[..., Any], null: NullFit) -> Any:
        return engine.scan(_on_targets, function, null)

    moments = engine.scan(_moments, kind)
    guess = kind.loss.null_fit(moments, True)
    return kind.with_loss(Huber(choose_delta(engine, moments, guess, visit, fit)))
