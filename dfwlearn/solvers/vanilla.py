"""DFW-Trace: Algorithm 2 of Zheng, Bellet and Gallinari (2018), line by line."""

from __future__ import annotations

from functools import partial

import numpy as np

from dfwlearn.oracles.exact import top_pair
from dfwlearn.oracles.power import power_method
from dfwlearn.solvers.certificate import certify, conclude
from dfwlearn.solvers.form import Form
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.options import Options, power_iterations
from dfwlearn.solvers.rows import RowObjective
from dfwlearn.solvers.steps import line_search
from dfwlearn.solvers.workers import Workers
from dfwlearn.tasks.matrix import Array


def _oracle(workers: Workers, options: Options, t: int) -> tuple[Array, float, Array, int]:
    """Lines 4 to 10: return u, ``u^T G v``, v and the power iterations spent."""
    if options.oracle == "exact":
        return *top_pair(workers.ask("gradient")), 0
    count = power_iterations(options.power_iter, t + 1)
    return *power_method(workers, options.rng.standard_normal(workers.shape[1]), count), count


def _step_size(
    workers: Workers, options: Options, t: int, scale: float, extra_slope: float, quadratic: bool
) -> float:
    """Line 11."""

    def derivatives(step: float) -> tuple[float, float]:
        slope, curvature = workers.ask("line", step, scale)
        return slope + extra_slope, curvature

    if options.step == "line_search":
        return line_search(derivatives, quadratic)
    return 2 / (t + 2) if options.step == "diminishing" else float(options.step)


def solve_vanilla(
    objective: RowObjective, form: Form, start: Iterate, options: Options, history: History
) -> Outcome:
    """Run Frank-Wolfe epochs from `start`.

    An epoch's objective and gap come with the next epoch's oracle, so they cost no round. The
    penalised form is Frank-Wolfe over the pairs ``||W||_* <= t <= objective / alpha``, whose
    vertices are the atoms of that radius and the origin.
    """
    problem, first = objective.problem, options.epochs_before
    target = options.tol * problem.loss_at_zero
    workers = Workers(objective.engine, start, objective.dense_gradient)
    u, sigma, v, count = _oracle(workers, options, first)
    norm, reach, next_check = start.norm, np.inf, 0

    for epoch in range(1, options.max_iter + 1):
        t = first + epoch - 1
        radius = form.radius
        if form.alpha:
            reach = min(reach, form.objective(workers.status()[0], norm) / form.alpha)
            radius = reach if sigma > form.alpha else 0.0
        workers.broadcast(u=u, v=v)
        extra_slope = form.alpha * (radius - norm)
        step = _step_size(workers, options, t, -radius, extra_slope, problem.loss.quadratic)
        workers.step(step if sigma or radius < form.radius else 0.0, -radius)  # line 12
        if problem.free_intercept:
            workers.rescale_classes(problem.class_totals)

        atoms, used, costs, last = workers.atoms, count, history.costs(), epoch == options.max_iter
        norm = atoms.norm if form.alpha else 0.0
        if not last:
            u, sigma, v, count = _oracle(workers, options, t + 1)
        loss, inner = workers.status()
        value, gap = form.objective(loss, norm), form.gap(loss, inner, norm, sigma)
        history.record(partial(atoms.iterate, workers.b), value, gap, atoms.rank, used, costs)

        if last or (options.tol > 0 and min(gap, value) <= target and epoch >= next_check):
            tangent = objective.tangent(history.iterate.within(form.radius))
            proof = certify(
                objective, form, tangent, target, v[:, None], final=last, clustered=False
            )
            if proof.gap <= target or value <= target or last:
                if conclude(objective, form, proof, target, history, final=True):
                    return "converged"
                if last:
                    return "max_iter"
            # A few power iterations underestimate the gap, so false alarms are common.
            next_check = epoch + max(5, epoch // 5)
    raise AssertionError("unreachable: the last epoch returns")
