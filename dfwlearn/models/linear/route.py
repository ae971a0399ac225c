"""Decides how a linear model is fitted. docs/architecture.md has the same table in words.

A *shortcut* gives the plain route's answer for less work. tests/models/linear/test_routes.py holds
each one to that, and the setting ``dfwlearn.shortcuts`` turns them all off.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, TypeVar

from dfwlearn.choice import few_rows, gcv
from dfwlearn.choice.doubts import Doubt, doubt_of
from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.engine.partition import is_lazy, is_lazy_frame
from dfwlearn.fitting.memory import smallest_memory
from dfwlearn.inputs.read import width
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.sample_size import FEW_ROWS
from dfwlearn.models.linear.representation import (
    CHEAP_SIDE,
    FORCED,
    Arrays,
    arrays_to_form,
    check_dense_fits,
    check_workers_hold,
)
from dfwlearn.objectives.listed import lists_pay
from dfwlearn.objectives.normal_equations import FEW_TARGETS
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.sampled import sample_pays, sample_size
from dfwlearn.solvers.options import Options

T = TypeVar("T")

_FEWEST_PIECES = 8  # of a lazy input; fewer fit in memory, where holding them costs nothing
_MOST_GAPPY_TARGETS = 4  # each doubles the patterns of gaps, and so the sums
# With more rows than either, finding the directions takes a small share of the freedom.
_ROWS_PER_TARGET, _ROWS_PER_COLUMN = 10, 1.5


class Rows(Enum):
    """What a fit has of its rows."""

    HELD = "the rows"
    GROUPED = "the rows, in groups"
    STATISTICS = "sufficient statistics from one reading"
    CORESET = "a coreset from one reading"
    BATCHES = "the sufficient statistics of all the batches"


class Form(Enum):
    """How the loss is evaluated."""

    ROWS = "in passes"
    NORMAL_EQUATIONS = "by the normal equations"
    GROUP_EQUATIONS = "by each group's normal equations"


class Rule(Enum):
    """What chooses an automatic mu."""

    MIXED_MODEL = "a mixed model"
    GCV = "generalised cross-validation"
    RIDGE_FOLDS = "five folds on a path of ridge regressions"
    CALIBRATION = "the calibration of left-out predictions"


@dataclass(frozen=True)
class Route:
    """How one problem is fitted."""

    rows: Rows
    form: Form
    arrays: Arrays
    pilot_form: Form
    pilot_arrays: Arrays
    """The same for the fits that choose mu, which always use the corrective solver."""
    chooses_mu: bool
    rule: Rule
    doubt: Doubt | None
    """Why real folds must check the rule's mu, as far as that is known before any fit."""
    samples_rows: bool
    """A shortcut: epochs work on a sample of the rows, for as long as that pays."""
    lists_outputs: bool
    """A shortcut: between full passes, each row scores only a shortlist of the outputs."""
    may_keep_mu: bool
    """A shortcut: a warm start keeps its automatic mu if the data is like the last fit's."""
    shares_folds: bool
    """A shortcut: folds are fitted loosely, each radius from the one before."""

    @property
    def has_rows(self) -> bool:
        """Whether the real rows can be read."""
        return self.rows in (Rows.HELD, Rows.GROUPED)


def _first(*table: tuple[T, Any]) -> T:
    """Return the first choice whose condition holds."""
    return next(choice for choice, condition in table if condition)


def _with_rows(problem: Problem, n_rows: int) -> Problem:
    """Return the problem of a coreset as that of the rows that it stands for."""
    design = replace(problem.design, size=replace(problem.design.size, n_rows=n_rows))
    return replace(problem, design=design)


def is_wide(problem: Problem) -> bool:
    """Return whether there are hardly more rows than features and outputs, or fewer."""
    return problem.design.size.observations < _ROWS_PER_COLUMN * sum(problem.shape)


def rows_to_try(X: Any, targets: Targets, options: Options, representation: str) -> Rows:
    """Return how to read the rows, from what is known before. `choose_route` has the last word."""
    is_large = (
        is_lazy(X)
        and (is_lazy_frame(X) or not X.shape[0] <= FEW_ROWS)
        and len(X.__dask_keys__()) >= _FEWEST_PIECES
    )
    may_sum = (
        settings.shortcuts()
        and targets.loss.is_quadratic
        and options.sees_all_rows
        and FORCED[representation] is not False
        and is_large
        and width(X) <= CHEAP_SIDE
    )
    return _first(
        (Rows.STATISTICS, may_sum and targets.loss.is_uniform and targets.n_outputs <= FEW_TARGETS),
        (Rows.CORESET, may_sum and targets.n_outputs <= _MOST_GAPPY_TARGETS),
        (Rows.HELD, True),
    )


def choose_route(
    problem: Problem,
    engine: Engine,
    options: Options,
    representation: str,
    rows: Rows = Rows.HELD,
    chooses_mu: bool = False,
    n_rows: int | None = None,
) -> Route:
    """Return the route of a problem, given what the `engine` has of its `rows`.

    If sufficient statistics will not do after all, the route asks for the rows to be held.
    `n_rows` are those that a coreset stands for.
    """
    loss, (d, m), n = problem.loss, problem.shape, problem.design.size.observations
    shortcuts = settings.shortcuts()
    is_summed = rows in (Rows.STATISTICS, Rows.BATCHES)
    # Generalised cross-validation overrates what it costs to find the directions of many targets.
    suits_gcv = not is_wide(problem) or n >= _ROWS_PER_TARGET * m

    def evaluation(options: Options) -> tuple[Form, Arrays]:
        if is_summed or rows is Rows.CORESET:
            arrays = Arrays(True, True)
        else:
            check_dense_fits(FORCED[representation], options, d, m, smallest_memory(engine))
            arrays = arrays_to_form(problem, engine, options, representation)
        if not options.is_corrective:
            check_workers_hold(problem, engine, options, arrays)
        needs_only_sums = options.sees_all_rows and loss.is_quadratic
        return _first(
            (Form.GROUP_EQUATIONS, needs_only_sums and rows is Rows.GROUPED),
            (Form.NORMAL_EQUATIONS, needs_only_sums and loss.is_uniform and all(arrays)),
            (Form.ROWS, True),
        ), arrays

    form, arrays = pilot_form, pilot_arrays = evaluation(options)
    if not options.sees_all_rows:
        pilot_form, pilot_arrays = evaluation(Options.for_pilot(options.max_rank))

    rule = _first(
        (Rule.MIXED_MODEL, rows is Rows.GROUPED),
        (Rule.GCV, pilot_form is Form.NORMAL_EQUATIONS and (suits_gcv or rows is Rows.BATCHES)),
        (Rule.RIDGE_FOLDS, is_wide(problem) and few_rows.suits_folds(engine, problem)),
        (Rule.CALIBRATION, True),
    )
    real = problem if n_rows is None else _with_rows(problem, n_rows)
    doubt = None if rule is Rule.MIXED_MODEL else doubt_of(real, rule is not Rule.CALIBRATION)
    rule_reads_rows = rule is not Rule.GCV or gcv.reads_rows(problem)
    needs_rows = chooses_mu and (
        (rows is Rows.STATISTICS and (rule_reads_rows or doubt)) or (rows is Rows.CORESET and doubt)
    )
    may_sample = shortcuts and pilot_form is Form.ROWS and pilot_arrays.gradient
    return Route(
        rows=Rows.HELD if needs_rows else rows,
        form=form,
        arrays=arrays,
        pilot_form=pilot_form,
        pilot_arrays=pilot_arrays,
        chooses_mu=chooses_mu,
        rule=rule,
        doubt=doubt,
        samples_rows=may_sample and sample_pays(problem, engine, sample_size(problem, engine, 0)),
        lists_outputs=may_sample and lists_pay(problem),
        # On normal equations the choice is nearly free.
        may_keep_mu=shortcuts and form is Form.ROWS,
        shares_folds=shortcuts,
    )
