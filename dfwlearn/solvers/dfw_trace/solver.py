"""DFW-Trace: Algorithm 2 of Zheng, Bellet and Gallinari (2018), line by line."""

from __future__ import annotations

import math
from functools import partial

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.certificate import certify, conclude
from dfwlearn.solvers.dfw_trace.steps import ActiveSetStep, FrankWolfeStep, Move
from dfwlearn.solvers.dfw_trace.subproblem import Answer, solve_subproblem
from dfwlearn.solvers.dfw_trace.workers import Workers
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.line_search import line_search
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization


def _step_size(workers: Workers, options: Options, epoch: int, move: Move, exact: bool) -> float:
    """Line 11, as a share of the move's length."""

    def derivatives(share: float) -> tuple[float, float]:
        slope, curvature = workers.ask("line", share * move.length, move.direction)
        return (slope + move.penalty_slope) * move.length, curvature * move.length**2

    if options.step == "line_search":
        return line_search(derivatives, exact)
    t = options.epochs_before + epoch - 1
    return 2 / (t + 2) if options.step == "diminishing" else float(options.step)


def solve_dfw_trace(
    objective: Objective,
    regularization: Regularization,
    start: Iterate,
    options: Options,
    history: History,
) -> Outcome:
    """Run epochs of one atom each from `start`.

    An epoch's objective and gap come with the next epoch's oracle, so they cost no round. The
    penalised form is Frank-Wolfe over the pairs ``||W||_* <= t <= objective / alpha``, whose
    vertices are the atoms of that radius and the origin.
    """
    problem, rows = objective.problem, objective.rows
    target = options.tol * problem.loss_at_zero
    workers = Workers(rows, start, objective.worker_state)
    moves = FrankWolfeStep(workers, regularization)
    if options.solver != "vanilla":
        moves = ActiveSetStep(workers, regularization, start, options.solver == "pairwise")

    def oracle(epoch: int, previous: Array | None) -> tuple[Answer, int]:
        if rows.resample(options.batch(epoch), options.rng):
            workers.start_over()
        count = options.iterations(epoch)
        return solve_subproblem(workers, options, regularization.domain, count, previous), count

    (u, sigma, v), count = oracle(1, None)  # lines 4 to 10
    norm, reach, next_check = start.norm, math.inf, 0
    for epoch in range(1, options.max_iter + 1):
        radius = regularization.radius
        if regularization.alpha:
            bound = regularization.objective(workers.status()[0], norm) / regularization.alpha
            radius = bound if rows.sampled else (reach := min(reach, bound))
        if sigma <= regularization.alpha and (
            regularization.alpha or regularization.domain == "psd"
        ):
            radius = 0.0  # no atom beats the origin
        workers.broadcast(u=u, v=v)
        move = moves.choose(radius, sigma, norm)
        share = _step_size(workers, options, epoch, move, problem.loss.is_quadratic)
        moves.take(move, share if sigma or not radius else 0.0)  # line 12
        if problem.free_intercept and not rows.sampled:
            workers.move_intercept(objective.intercept_change)

        atoms, used, costs, last = workers.atoms, count, history.costs(), epoch == options.max_iter
        norm = atoms.norm if regularization.alpha else 0.0
        if not last:
            (u, sigma, v), count = oracle(epoch + 1, v)
        loss, inner = workers.status()
        value = regularization.objective(loss, norm)
        gap = regularization.gap(problem.loss.is_quadratic, loss, inner, norm, sigma)
        rank = min(atoms.rank, len(workers.stored) or atoms.rank)
        history.inner = inner
        iterate, bound = partial(atoms.iterate, workers.b), objective.loose_bound(None, value)
        stopped = history.record(iterate, value, gap, rank, used, costs, bound=bound)

        final, small = last or stopped, value - problem.floor <= target
        hopeful = options.tol > 0 and not rows.sampled and (gap <= target or small)
        if final or (hopeful and epoch >= next_check):
            rows.resample(math.inf, options.rng)
            linearization = objective.linearize(regularization.project(history.iterate))
            is_last = final or small  # so small an objective is a bound itself
            proof = certify(
                objective,
                regularization,
                linearization,
                target,
                v[:, None],
                final=is_last,
                clustered=False,
            )
            if proof.gap <= target or is_last or proof.misses_by_rounding(target):
                if conclude(objective, regularization, proof, target, history, final=True):
                    return "converged"
                if final or proof.misses_by_rounding(target):
                    return "stopped" if stopped else "max_iter" if last else "stalled"
            # A few power iterations underestimate the gap, so false alarms are common.
            next_check = epoch + max(5, epoch // 5)
    raise AssertionError("unreachable: the last epoch returns")
