"""The preconditioner at an optimum, against the Hessian from finite differences."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from expected import unequal_scales
from numpy.testing import assert_allclose
from scipy.special import softmax

from dfwlearn import TraceNormMultiLabelClassifier as MultiLabelClassifier
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.curvature import Request, survey
from dfwlearn.kernels.losses.likelihoods import Softmax
from dfwlearn.kernels.matrix import Centre
from dfwlearn.objectives import by_output
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.corrective.precondition import _Pivots


def last_epoch(monkeypatch, model, X, y):
    """Return the Hessian of the penalised loss, the preconditioner, and the gradient's size."""
    seen, steps = [], lbfgs.Descent.steps

    def watched(descent, at):
        if len(at.z) > X.shape[1]:  # not the intercept alone
            ball, moves = descent._ball, 1e-5 * np.eye(len(at.z))

            is_penalised = np.arange(len(at.z)) < ball.size

            def gradient(z):
                return descent._evaluate(z).gradient + ball.penalty * z * is_penalised

            hessian = np.array([gradient(at.z + s) - gradient(at.z - s) for s in moves]) / 2e-5
            seen.append((hessian, np.array([descent._precondition(s * 1e5) for s in moves])))
        return steps(descent, at)

    model.set_params(tol=1e-9, warm_start=True, random_state=0).fit(X, y)
    monkeypatch.setattr(lbfgs.Descent, "steps", watched)
    model.set_params(tol=0, max_iter=3).fit(X, y)
    return seen[-1]


@pytest.mark.parametrize("kind", [Classifier, MultiLabelClassifier])
@pytest.mark.parametrize(("axes", "spread"), [(7, 3), (0, 60)], ids=["whole", "blocks"])
@unequal_scales
def test_it_is_positive_and_evens_out_the_hessian(monkeypatch, kind, axes, spread):
    monkeypatch.setattr(by_output, "_stiff_axes", lambda *_: axes)
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((400, 7))
    scores = Z @ rng.standard_normal((7, 2)) @ rng.standard_normal((2, 5))
    scores += rng.gumbel(size=scores.shape)
    y = scores.argmax(axis=1) if kind is Classifier else scores > 1
    hessian, inverse = last_epoch(monkeypatch, kind(alpha=8.0), Z * np.logspace(0, 2, 7) + 5, y)
    assert_allclose(inverse, inverse.T, atol=1e-9 * np.abs(inverse).max())
    assert np.linalg.eigvalsh(inverse)[0] > -1e-12

    def ratio(values):
        """Leave out the turns of both factors, and what a softmax cannot see: they are flat."""
        return values[-1] / np.quantile(values, 0.4)

    assert ratio(np.linalg.eigvalsh(hessian)) > 300
    assert ratio(np.sort(np.linalg.eigvals(inverse @ hessian).real)) < spread


@pytest.mark.parametrize("is_paired", [False, True])
def test_sampled_moments_are_unbiased_from_few_entries(is_paired):
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((5000, 4)), rng.exponential(size=5000)
    at = Point(2 * rng.standard_normal((4, 2)), rng.standard_normal((3, 2)), np.array([0, 1, -6.0]))
    p = softmax(X @ at.P @ at.Q.T + at.b, axis=1)
    h = p[:, [0, 0, 1]] * p[:, [1, 2, 2]] if is_paired else p * (1 - p)
    F = np.column_stack([X[:, :1], X @ at.P, np.ones(5000)])
    expected = np.einsum("n,nc,ni,nj->cij", w, h, F, F)
    request = Request(np.eye(4, 1), np.eye(2), np.zeros(4), 100 / w.sum(), is_paired)
    draws = []
    for start in range(0, 60 * 5000, 5000):  # rows elsewhere in the data get other random numbers
        chunk = Chunk(X, p.argmax(axis=1), w, Softmax(), 3, Centre(None, np.zeros(4)), start=start)
        draws.append(survey(chunk, at, np.float64, request)[-1])
    errors = np.std(draws, axis=0) / np.sqrt(len(draws))
    assert errors.min() > 0
    assert (np.abs(np.mean(draws, axis=0) - expected) <= 4 * errors).all()


def test_wide_sparse_rows_keep_the_pivots_of_the_features_that_stand_out():
    rng = np.random.default_rng(0)
    pivots = 1e-6 * rng.standard_normal((500, 20))
    pivots[::50] = rng.standard_normal((10, 20))
    problem = SimpleNamespace(shape=pivots.shape, design=SimpleNamespace(n_rows=300, density=0.01))
    kept, P, Q = _Pivots(problem, pivots), rng.standard_normal((500, 3)), rng.random((20, 3))
    assert 10 <= np.count_nonzero(kept.without(0 * P, Q).any(axis=1)) < 20
    assert_allclose(kept.times(P), pivots.T @ P, atol=1e-3)
    assert_allclose(kept.without(P, Q), P - pivots @ Q, atol=1e-3)
    assert np.vdot(kept.times(P), Q) == pytest.approx(-np.vdot(P, kept.without(0 * P, Q)))


@pytest.mark.parametrize("kind", [Classifier, MultiLabelClassifier])
def test_hundreds_of_outputs_at_a_low_rank_get_no_whole_hessian(monkeypatch, kind):
    monkeypatch.setattr(by_output, "_stiff_axes", lambda *_: 2)  # as many rows would pay for
    X = np.random.default_rng(0).standard_normal((1200, 3))
    y = np.argsort(np.argsort(X[:, 0])) // 3
    tracemalloc.start()
    model = kind(5, random_state=0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.rank_ and peak < 2e8
