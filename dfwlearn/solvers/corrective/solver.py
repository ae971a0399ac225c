"""Corrective block Frank-Wolfe, the default solver. docs/mathematics.md describes its steps."""

from __future__ import annotations

from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.corrective.propose import DirectionSearch
from dfwlearn.solvers.corrective.refine import GeneralCorrection
from dfwlearn.solvers.corrective.safeguard import Safeguard
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.corrective.stopping import Stopping
from dfwlearn.solvers.corrective.symmetric import SymmetricCorrection
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

_WORSE_THAN_ZERO = 1.5  # times the loss at W = 0; a batch's estimate of that can exceed 1


def _first_point(objective: Objective, start: Iterate) -> Linearization:
    """Linearise the loss at `start`, or at zero if that is clearly better.

    A model of other data can saturate the loss, where there is no curvature to go by.
    """
    point = objective.linearize(start)
    if point.loss > _WORSE_THAN_ZERO * objective.problem.loss_at_zero:
        return objective.linearize(objective.problem.zero)
    return point


def solve_corrective(
    objective: Objective,
    regularization: Regularization,
    start: Iterate,
    options: Options,
    history: History,
) -> Outcome:
    """Run epochs from `start` until the certified gap is within the tolerance."""
    is_general = regularization.domain is Domain.GENERAL
    make_correction = GeneralCorrection if is_general else SymmetricCorrection
    objective.allow_float32()
    objective.rows.resample(options.batch(len(history) + 1), options.rng)
    point = _first_point(objective, start)
    search = DirectionSearch(objective, options, regularization.domain)
    schedule = ContinuationSchedule(objective, regularization, point, options)
    safeguard = Safeguard(objective, regularization)
    stopping = Stopping(objective, regularization, options, schedule, history)

    # 1. Find new directions by block power iterations.
    proposal = search.propose(point, len(history) + 1, start.V[:, :0])
    while True:
        point = schedule.at_working_precision(point)
        refined = None
        if proposal.V.size:
            # 2. Size the new directions and resize the old ones, under a model of the Hessian.
            correction = make_correction(objective, point, proposal, schedule.eased(proposal))
            sized = correction.size_directions()
            # 3. Refine all the factors by L-BFGS.
            refined = sized and correction.refine(sized, schedule)
        # 4. Take a plain Frank-Wolfe step instead if that gains more.
        point, is_corrected = safeguard.choose(point, refined, proposal)

        # Step 1 of the next epoch also estimates the gap of this one.
        iterations = proposal.iterations
        following = len(history) + 2
        is_new_batch = objective.rows.resample(options.batch(following), options.rng)
        point = objective.linearize(point.at) if is_new_batch else point
        proposal = search.propose(point, following, proposal.block)
        verdict = stopping.judge(point, proposal, iterations, is_corrected, is_new_batch)
        if isinstance(verdict, Outcome):
            return verdict
        if verdict is not None:  # the certificate found stronger directions than the estimate
            point = verdict.linearization
            proposal = search.propose(point, following, verdict.vectors)
