"""DFW-Trace: Algorithm 2 of Zheng, Bellet and Gallinari (2018), line by line.

An epoch's objective and gap come with the next epoch's oracle, so they cost no round. The
penalised form is Frank-Wolfe over the pairs ``||W||_* <= t <= objective / alpha``, whose vertices
are the atoms of that radius and the origin.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dfwlearn.kernels.losses.base import ScoreLoss
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.worker_state import WorkerState
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.average import averaged_atom
from dfwlearn.oracles.operator import Atom
from dfwlearn.solvers.certificate import certify, conclude
from dfwlearn.solvers.dfw_trace.steps import ActiveSetStep, FrankWolfeStep, Move
from dfwlearn.solvers.dfw_trace.workers import Workers
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options, PowerInit, Solver
from dfwlearn.solvers.penalty import Penalty

# The last step has flattened the gradient along its own vector, often exactly. Noise of this
# length keeps a start from that vector from being orthogonal to everything that is left.
_NUDGE = 0.1
# A few power iterations underestimate the gap, so false alarms are common. After one, wait this
# many epochs or this share of those so far, so that certificates stay a small part of the work.
_WAIT_EPOCHS, _WAIT_SHARE = 5, 0.2


class _Run:
    """The driver's side of one run."""

    def __init__(
        self, objective: Objective, penalty: Penalty, start: Iterate, options: Options
    ) -> None:
        self.objective, self.penalty, self.options = objective, penalty, options
        self.workers = Workers(objective.rows, start, objective.worker_state)
        self.steps = FrankWolfeStep(self.workers, penalty)
        if options.solver is not Solver.VANILLA:
            is_pairwise = options.solver is Solver.PAIRWISE
            self.steps = ActiveSetStep(self.workers, penalty, start, is_pairwise)
        self.norm = start.norm
        self._reach = math.inf

    def _first_vector(self, previous: Array | None) -> Array:
        rng, init = self.options.rng, self.options.power_init
        if init is PowerInit.AVERAGE:
            return averaged_atom(self.workers, self.penalty.domain).v
        if init is PowerInit.PREVIOUS and previous is not None:
            return previous + _NUDGE * rng.standard_normal(len(previous)) / len(previous) ** 0.5
        return rng.standard_normal(self.workers.shape[1])

    def find_atom(self, epoch: int, previous: Array | None) -> tuple[Atom, int]:
        """Lines 4 to 10: return the atom and the iterations; `previous` is the last atom's v."""
        options = self.options
        if self.objective.rows.resample(options.batch(epoch), options.rng):
            self.workers.start_over()
        iterations = options.iterations(epoch)
        start = partial(self._first_vector, previous)
        atom = options.oracle.atom(self.workers, start, iterations, self.penalty.domain)
        return atom, iterations

    def _radius(self, sigma: float) -> float:
        """Return the size of the new atom, which is 0 if the origin is the better vertex."""
        radius = self.penalty.reach(self.workers.status()[0], self.norm)
        if not self.objective.rows.sampled:
            radius = self._reach = min(self._reach, radius)
        return 0.0 if self.penalty.prefers_origin(sigma) else radius

    def _derivatives(self, move: Move, share: float) -> tuple[float, float]:
        slope, curvature = self.workers.ask(WorkerState.line, share * move.length, move.direction)
        return (slope + move.penalty_slope) * move.length, curvature * move.length**2

    def step(self, epoch: int, atom: Atom) -> None:
        """Lines 11 and 12: choose the step size, and update W and the workers."""
        problem = self.objective.problem
        radius = self._radius(atom.sigma)
        self.workers.broadcast(u=atom.u, v=atom.v)
        move = self.steps.choose(radius, atom.sigma, self.norm)
        derivatives = partial(self._derivatives, move)
        share = self.options.step_size(epoch, derivatives, problem.loss.is_quadratic)
        self.steps.take(move, share if atom.sigma or not radius else 0.0)
        if problem.null.is_free and not self.objective.rows.sampled:
            assert isinstance(problem.loss, ScoreLoss)
            self.workers.move_intercept(partial(problem.loss.intercept_change, problem.null))
        self.norm = self.workers.atoms.norm if self.penalty.alpha else 0.0

    def figures(self, sigma: float) -> tuple[float, float, int]:
        """Return the objective, the estimated gap and the rank."""
        workers = self.workers
        loss, inner = workers.status()
        gap = self.penalty.gap(self.objective.loss, loss, inner, self.norm, sigma)
        rank = min(workers.atoms.rank, len(workers.stored) or workers.atoms.rank)
        return self.penalty.objective(loss, self.norm), gap, rank

    def certify(self, history: History, hint: Array, is_final: bool) -> Outcome | None:
        """Return whether the run has converged or stalled, or None if it has done neither."""
        objective, penalty = self.objective, self.penalty
        target = self.options.tol * objective.null.scale
        objective.rows.resample(math.inf, self.options.rng)
        point = objective.linearize(penalty.project(history.iterate), np.float64)
        hints = hint[:, None]
        proof = certify(objective, penalty, point, target, hints, final=is_final, clustered=False)
        is_rounding = proof.misses_by_rounding(target)
        is_bound = is_final or is_rounding or proof.gap <= target
        if is_bound and conclude(objective, penalty, proof, target, history, final=True):
            return Outcome.CONVERGED
        return Outcome.STALLED if is_rounding else None


def solve_dfw_trace(
    objective: Objective, penalty: Penalty, start: Iterate, options: Options, history: History
) -> Outcome:
    """Run epochs of one atom each from `start`."""
    run = _Run(objective, penalty, start, options)
    target = options.tol * objective.null.scale
    atom, iterations = run.find_atom(1, None)
    next_check = 0
    for epoch in range(1, options.max_iter + 1):
        run.step(epoch, atom)
        costs = history.costs()
        used = iterations
        if epoch < options.max_iter:
            atom, iterations = run.find_atom(epoch + 1, atom.v)

        value, gap, rank = run.figures(atom.sigma)
        history.inner = run.workers.status()[1]
        iterate = partial(run.workers.atoms.iterate, run.workers.b)
        bound = objective.loose_bound(None, value)
        is_stopped = history.record(iterate, value, gap, rank, used, costs, bound=bound)

        is_last = is_stopped or epoch == options.max_iter
        is_small = value - objective.loss.floor <= target  # and so a bound itself
        is_hopeful = options.tol > 0 and not objective.rows.sampled and (gap <= target or is_small)
        if is_last or (is_hopeful and epoch >= next_check):
            outcome = run.certify(history, atom.v, is_final=is_last or is_small)
            if is_stopped and outcome is not Outcome.CONVERGED:
                return Outcome.STOPPED
            if outcome is not None:
                return outcome
            next_check = epoch + max(_WAIT_EPOCHS, int(epoch * _WAIT_SHARE))
    return Outcome.MAX_ITER
