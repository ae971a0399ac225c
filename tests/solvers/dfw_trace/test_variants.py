"""The other oracles, starts, moves and batches, against a dense Frank-Wolfe loop."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ESTIMATORS, make
from reference import Audit, cvxpy_optimum, loss_and_residual, one_hot
from scipy.optimize import brentq

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

each_kind = pytest.mark.parametrize("kind", ESTIMATORS)
each_representation = pytest.mark.parametrize("representation", ["dense", "low_rank"])
MU, EPOCHS, CHUNKS = 2.0, 12, (50, 40, 30)


def unit(x):
    return x / np.linalg.norm(x)


class DenseLoop:
    """Frank-Wolfe on explicit matrices; the keywords mean what the estimators' do."""

    def __init__(self, X, y, **options):
        self.X, self.Y, self.softmax = X, one_hot(y) if y.ndim == 1 else y, y.ndim == 1
        self.options, self.rng, self.v = options, np.random.RandomState(3), None
        self.w, self.kinds = np.ones(len(X)), set()

    def gradient(self, W, rows=slice(None)):
        X = self.X[rows]
        return X.T @ loss_and_residual(X @ W, self.Y[rows], self.w[rows], self.softmax)[1]

    def averaged(self, W):
        u_sum = v_sum = 0
        for stop, size in zip(np.cumsum(CHUNKS), CHUNKS, strict=True):
            U, _, Vt = np.linalg.svd(self.gradient(W, slice(stop - size, stop)))
            weight = size * np.sign(Vt[0, np.abs(Vt[0]).argmax()])
            u_sum, v_sum = u_sum + weight * U[:, 0], v_sum + weight * Vt[0]
        return unit(u_sum), unit(v_sum)

    def atom(self, W):
        G, m = self.gradient(W), W.shape[1]
        oracle, start = self.options.get("oracle"), self.options.get("power_init")
        if oracle == "average":
            return -MU * np.outer(*self.averaged(W))
        v = self.averaged(W)[1] if start == "average" else self.rng.standard_normal(m)
        if start == "previous" and self.v is not None:
            v = self.v + 0.1 * v / m**0.5
        lefts = []
        for _ in range(2):
            lefts.append(unit(G @ v))
            u, v = lefts[-1], unit(G.T @ lefts[-1])
        if oracle == "lanczos":  # the best atom whose u is in the Krylov space
            basis = np.linalg.qr(np.array(lefts).T)[0]
            U, _, Vt = np.linalg.svd(basis.T @ G)
            u, v = basis @ U[:, 0], Vt[0]
        self.v = v
        return -MU * np.outer(u, v)

    def search(self, W, D, longest):
        def slope(step):
            return np.vdot(self.gradient(W + step * D), D)

        if slope(0) >= 0 or slope(longest) <= 0:
            return longest * (slope(0) < 0)
        return brentq(slope, 0, longest, xtol=1e-15)

    def run(self, epochs=EPOCHS):
        solver, n = self.options.get("solver"), len(self.X)
        W = np.zeros((self.X.shape[1], self.Y.shape[1]))
        atoms, weights = [W], np.ones(1)
        for t in range(epochs):
            share, self.w = self.options.get("batch_size", n) * (1 + t / 10) ** 2 / n, np.ones(n)
            if share < 1:
                self.w = (
                    np.random.default_rng(self.rng.randint(2**31 - 1)).random(n) < share
                ) * 1.0
            atoms, weights = [*atoms, self.atom(W)], np.append(weights, 0)
            slopes = np.array([np.vdot(self.gradient(W), A) for A in atoms])
            tied = slopes >= slopes[weights > 0].max() + 1e-8 * slopes[-1]
            worst, pick = (weights * tied).argmax(), np.eye(len(atoms))
            change, longest, kind = pick[-1] - weights, 1, "toward"
            if solver == "pairwise":
                change, longest = pick[-1] - pick[worst], weights[worst]
            elif solver == "away" and slopes @ (weights - pick[worst]) < min(
                slopes @ change, -1e-9
            ):
                change, kind = weights - pick[worst], "away"
                longest = weights[worst] / (1 - weights[worst])
            step = self.search(W, np.tensordot(change, atoms, 1), longest)
            self.kinds |= {kind, "drop" if step == longest else kind}
            weights = weights + step * change
            weights[weights < 1e-14] = 0
            W = np.tensordot(weights, atoms, 1)
        return W


def fitted(kind, X, y, **options):
    fixed = {"solver": "vanilla", "fit_intercept": False, "tol": 0, "max_iter": EPOCHS}
    if options.get("oracle") != "average":
        fixed["power_iter"] = 2
    return kind(MU, random_state=3, **fixed | options).fit(da.from_array(X, (CHUNKS, -1)), y)


VARIANTS = [
    {"oracle": "lanczos"},
    {"oracle": "average"},
    {"power_init": "average"},
    {"power_init": "previous"},
    {"solver": "away"},
    {"solver": "pairwise"},
    {"batch_size": 70},
    {"solver": "pairwise", "oracle": "lanczos", "batch_size": 70},
]


@each_kind
@each_representation
@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_iterates_equal_the_dense_loop(kind, representation, options):
    X, y = make(kind)
    model = fitted(kind, X, y, representation=representation, **options)
    assert_allclose(model.coef_.T, DenseLoop(X, y, **options).run(), atol=1e-7)
    assert model.gap_ == pytest.approx(Audit(model, X, y).gap, rel=0.02)


def test_the_comparison_meets_away_steps_and_drops():
    X, y = make(Regressor)
    loop = DenseLoop(X, y, solver="away")
    assert_allclose(
        fitted(Regressor, X, y, solver="away", max_iter=30).coef_.T, loop.run(30), 0, 1e-6
    )
    assert loop.kinds == {"toward", "away", "drop"}


@pytest.mark.parametrize("options", [VARIANTS[1], VARIANTS[-1]], ids=str)
def test_variants_on_a_cluster(client, options):
    X, y = make(Regressor)
    model = fitted(Regressor, X, y, max_iter=6, **options)
    assert_allclose(model.coef_.T, DenseLoop(X, y, **options).run(6), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "rounds"),
    [({"oracle": "average"}, 1), ({"power_init": "average"}, 5), ({"oracle": "lanczos"}, 4)],
    ids=str,
)
def test_rounds_are_those_of_the_thesis(options, rounds):
    history = fitted(Regressor, *make(Regressor), step="diminishing", **options).history_
    assert_array_equal(np.diff(history["rounds"])[1:-1], rounds)


@each_kind
@pytest.mark.parametrize("form", [{"mu": 1.0}, {"alpha": 30.0}], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "away", "oracle": "exact"},
        {"solver": "pairwise", "oracle": "lanczos", "power_iter": 3},
        {"solver": "vanilla", "batch_size": 1, "power_init": "previous", "power_iter": 4},
        {"oracle": "lanczos", "representation": "low_rank"},
        {"power_init": "random"},
        {"batch_size": 1},
    ],
    ids=str,
)
def test_variants_reach_cvxpys_optimum(kind, form, options):
    X, y = make(kind, n=60, d=5, m=4)
    model = kind(**form, **options, tol=1e-2, max_iter=3000, random_state=0).fit(X, y)
    audit, best = Audit(model, X, y), cvxpy_optimum(X, y, softmax=kind is Classifier, **form)
    assert -1e-6 * best <= audit.objective - best <= model.gap_ + 1e-6 * best
    assert model.gap_ <= 1e-2 * audit.at_zero
    assert audit.norm <= form.get("mu", np.inf) * (1 + 1e-9)


@each_kind
@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_a_fit_that_ends_on_a_batch_is_certified_on_all_rows(kind, solver):
    X, y = make(kind, n=2000)
    model = kind(1, solver=solver, batch_size=20, max_iter=3, tol=0, random_state=0).fit(X, y)
    audit = Audit(model, X, y)
    assert model.history_["objective"][-1] == pytest.approx(audit.loss)
    assert model.gap_ == pytest.approx(audit.gap, rel=0.02)


@each_kind
@pytest.mark.parametrize("solver", ["away", "pairwise"])
def test_a_warm_start_becomes_the_active_set(kind, solver):
    X, y = make(kind)
    model = kind(1, warm_start=True, tol=1e-2, random_state=0).fit(X, y)
    before = Audit(model, X, y).loss
    model.set_params(mu=1.5, solver=solver, tol=0, max_iter=25).fit(X, y)
    assert (np.diff([before, *model.history_["objective"]]) <= 1e-9).all()
    assert 1.4 < Audit(model, X, y).norm <= 1.5 * (1 + 1e-9)
