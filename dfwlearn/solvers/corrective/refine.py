"""Steps 2 and 3 of an epoch: a damped block step, then L-BFGS on the factors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.corrective.block_step import model_step
from dfwlearn.solvers.corrective.factors import Factors, coordinates
from dfwlearn.solvers.corrective.precondition import Preconditioner
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.corrective.smoothing import GapSmoother
from dfwlearn.solvers.corrective.soft import SoftModes
from dfwlearn.solvers.regularization import Regularization

_MAX_TRIALS = 12  # each costs an evaluation, and at least doubles the damping
_LEAST_DAMPING = 2.0  # so that the trials end
_BLIND_DAMPING = 1e3  # after a trial that overflowed, and so says nothing of the curvature


class Trial(NamedTuple):
    """A block step, as the vector z of its factors."""

    z: Array
    loss: float
    gradient: Array
    norm: float
    multiplier: float


class Correction(ABC):
    """Lowers the regularised loss over the iterate's right vectors and the proposed ones."""

    _most_damping = 1e3  # in one trial: a step into saturation overstates the curvature

    def __init__(
        self,
        objective: Objective,
        point: Linearization,
        proposal: Proposal,
        regularization: Regularization,
    ) -> None:
        self.objective, self.point, self.regularization = objective, point, regularization
        self.V, self.GV = proposal.V, proposal.GV
        self.features = objective.features(point)

    def size_directions(self) -> Trial | None:
        """Return the best step under the model, damped until it does not raise the objective."""
        point, value_of = self.point, self.regularization.objective
        to_beat = value_of(point.loss, point.at.norm) + self.objective.rounding(point.at)
        damping = 1.0
        for _ in range(_MAX_TRIALS):
            trial = self._try(damping)
            if value_of(trial.loss, trial.norm) <= to_beat:
                return trial
            # The model was too flat. Raise its curvature to what the trial met.
            linear, modelled = self._model_terms(damping)
            met = 2 * (trial.loss - point.loss - linear)
            if modelled > 0 and np.isfinite(met):
                damping *= min(max(met / modelled, _LEAST_DAMPING), self._most_damping)
            else:
                damping *= _BLIND_DAMPING
        return None

    def refine(self, start: Trial, schedule: ContinuationSchedule) -> Iterate:
        """Run L-BFGS from the last trial, with ``(|P|^2 + |Q|^2) / 2`` for the trace norm."""
        alpha, radius = self.regularization.alpha, self.regularization.radius
        smoother = self._smoother(schedule)
        length = schedule.run_length(is_watched=smoother is not None)
        z = lbfgs.minimise(
            self._evaluate,
            start.z,
            (start.loss, start.gradient),
            self._preconditioner(start, schedule.preconditioner_budget),
            lbfgs.FactorNormConstraint(self._n_weights, alpha, radius, start.multiplier),
            steps=length.steps,
            reduction=length.reduction,
            noise=self.objective.rounding(self.point.at),
            dtype=self.objective.dtype,
            is_done=smoother,
        )
        if smoother is not None and smoother.result is not None:
            z = smoother.result
        return self.regularization.project(self._iterate(z))

    def _smoother(self, schedule: ContinuationSchedule) -> GapSmoother | None:
        """Return what watches the gap during the run, if anything does."""
        return None

    _n_weights: int
    """The entries of the last trial's z that count toward the norm."""

    @abstractmethod
    def _try(self, damping: float) -> Trial:
        """Take and evaluate the block step, with the model's curvature times `damping`."""

    @abstractmethod
    def _model_terms(self, damping: float) -> tuple[float, float]:
        """Return the model's first and second derivative along the last trial's step."""

    @abstractmethod
    def _evaluate(self, z: Array) -> tuple[float, Array]:
        """Return the loss and its gradient."""

    @abstractmethod
    def _preconditioner(self, start: Trial, budget: int) -> Callable[[Array], Array]:
        """Return an approximate inverse of the Hessian."""

    @abstractmethod
    def _iterate(self, z: Array) -> Iterate:
        """Return the model that z stands for."""


class GeneralCorrection(Correction):
    """For any matrix, written ``W = C V^T`` during the block step and ``P Q^T`` after it."""

    def __init__(
        self,
        objective: Objective,
        point: Linearization,
        proposal: Proposal,
        regularization: Regularization,
    ) -> None:
        super().__init__(objective, point, proposal, regularization)
        at, V = point.at, self.V
        self.axes, self.features = self.features.diagonalised()
        C = np.zeros(self.GV.shape)
        C[:, : at.rank] = at.U * at.s
        self.b = at.b + V @ (point.pivot @ C)  # from here on, features are measured from the pivot
        self.C = coordinates(self.axes, C)
        self.GV = coordinates(self.axes, self.GV - np.outer(point.pivot, point.grad_b @ V))
        self.curvatures = np.diag(point.outputs.gram(V))
        self.b_step = objective.intercept_step(point.outputs, point.grad_b)

    def _try(self, damping: float) -> Trial:
        alpha, radius = self.regularization.alpha, self.regularization.radius
        curvatures = damping * self.curvatures
        self.columns, multiplier = model_step(
            self.C, self.GV, self.features, curvatures, alpha, radius
        )
        lengths = np.linalg.norm(self.columns, axis=0)
        is_used = lengths > 0
        roots = np.sqrt(lengths[is_used])
        self.factors = Factors(self.objective, self.point, self.axes, self.features, len(roots))
        self._n_weights = self.factors.size
        P = self.columns[:, is_used] / roots
        Q = self.V[:, is_used] * roots
        z = self.factors.join(P, Q, self.b - self.b_step / damping)
        loss, gradient, self.moments = self.factors.begin(z)
        return Trial(z, loss, gradient, lengths.sum(), multiplier)

    def _model_terms(self, damping: float) -> tuple[float, float]:
        step = self.columns - self.C
        by_intercept = float(self.point.grad_b @ self.b_step) / damping
        by_weights = damping * float(np.diag(self.features.gram(step)) @ self.curvatures)
        return float(np.vdot(self.GV, step)) - by_intercept, by_weights + by_intercept

    def _evaluate(self, z: Array) -> tuple[float, Array]:
        return self.factors.evaluate(z)

    def _preconditioner(self, start: Trial, budget: int) -> Callable[[Array], Array]:
        soft = SoftModes(self.factors, start.z, self.V, self.GV, start.multiplier)
        return Preconditioner(self.factors, start.z, self.moments, start.multiplier, budget, soft)

    def _smoother(self, schedule: ContinuationSchedule) -> GapSmoother | None:
        if not (schedule.may_finish and self.point.at.rank and self.factors.rank):
            return None
        return GapSmoother(self.factors, schedule.regularization, schedule.goal)

    def _iterate(self, z: Array) -> Iterate:
        return self.factors.iterate(z)
