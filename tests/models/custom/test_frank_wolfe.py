"""Users' own losses, in the three domains."""

import functools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from expected import rough_reference
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from user_tasks import Bilinear, Huber, Nearest, Recursive, Squares, Trace, cvxpy_least

from dfwlearn import TraceNormMultiTaskRegressor, check_gradient, frank_wolfe
from dfwlearn.models.custom.objective import kronecker_fit

DOMAINS = ["general", "symmetric", "psd"]


@functools.cache
def case(kind, domain, mu=None, alpha=None):
    task = kind((5, 4) if domain == "general" else (5, 5))
    data = task.data(np.random.default_rng(0))
    least = cvxpy_least(lambda cp, W: task.cvxpy(cp, W, *data), task.shape, domain, mu, alpha)
    return task, data, least, task.loss(np.zeros(task.shape), *data)


def audit(solution, task, data, domain, alpha=None):
    """Check that W is in the domain; return its objective and the constrained gap."""
    W = solution.W_
    G, norm = task.gradient(W, *data), np.linalg.norm(W, "nuc")
    assert norm <= solution.mu_ * (1 + 1e-9)
    if domain != "general":
        np.testing.assert_allclose(W, W.T, atol=1e-12 * norm)
        G = (G + G.T) / 2
    sigma = np.linalg.norm(G, 2)
    if domain == "psd":
        assert np.linalg.eigvalsh(W)[0] >= -1e-12 * norm
        sigma = max(-np.linalg.eigvalsh(G)[0], 0)
    return task.loss(W, *data) + (alpha or 0) * norm, np.vdot(G, W) + solution.mu_ * sigma


@pytest.mark.parametrize("form", [{"mu": 0.5}, {"mu": 5}, {"mu": 1000}, {"alpha": 5}], ids=str)
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("kind", [Trace, Huber, Bilinear])
@rough_reference
def test_the_default_solver_matches_cvxpy(kind, domain, form):
    task, data, least, at_zero = case(kind, domain, **form)
    solution = frank_wolfe(task, data, domain=domain, tol=1e-6, random_state=0, **form)
    value, gap = audit(solution, task, data, domain, form.get("alpha"))
    assert value == pytest.approx(least, abs=1.1e-6 * at_zero)
    assert value == pytest.approx(solution.history_["objective"][-1])
    assert value - least <= solution.gap_ + 1e-7 * at_zero
    if "mu" in form:
        assert solution.gap_ == pytest.approx(gap, abs=1e-9 * at_zero)


VARIANTS = [
    *({"oracle": oracle} for oracle in ("exact", "lanczos")),
    {"batch_size": 10},
    {"power_iter": 1, "power_init": "random"},
    *({"solver": "vanilla", "oracle": oracle} for oracle in ("exact", "average")),
    *({"solver": "vanilla", "oracle": oracle, "power_iter": 6} for oracle in ("power", "lanczos")),
    {"solver": "vanilla", "power_init": "previous", "step": "diminishing", "power_iter": 3},
    {"solver": "vanilla", "power_init": "average", "batch_size": 20},
    *({"solver": solver, "oracle": "exact"} for solver in ("away", "pairwise")),
]


@pytest.mark.parametrize("options", VARIANTS, ids=lambda o: "-".join(map(str, o.values())))
@pytest.mark.parametrize("domain", DOMAINS)
def test_every_variant_reaches_the_optimum(domain, options):
    task, data, least, at_zero = case(Trace, domain, 5)
    options = options | {"tol": 1e-2, "max_iter": 3000, "random_state": 0}
    solution = frank_wolfe(task, data, 5, domain=domain, **options)
    value, gap = audit(solution, task, data, domain)
    assert -1e-7 <= (value - least) / at_zero <= 1e-2
    assert solution.gap_ == pytest.approx(gap, abs=1e-9 * at_zero)


@pytest.mark.parametrize("domain", DOMAINS[1:])
def test_exact_iterates_equal_a_dense_transcription(domain):
    task, data, *_ = case(Bilinear, domain, 5)
    W = np.zeros(task.shape)
    for t in range(12):
        G = task.gradient(W, *data)
        values, vectors = np.linalg.eigh(G + G.T)
        k = 0 if domain == "psd" else np.abs(values).argmax()
        size = -np.sign(min(values[k], 0) if domain == "psd" else values[k]) * 5
        W += 2 / (t + 2) * (size * np.outer(vectors[:, k], vectors[:, k]) - W)
    options = {"solver": "vanilla", "oracle": "exact", "step": "diminishing", "tol": 0}
    lazy = tuple(da.from_array(A, chunks=17) for A in data)
    solution = frank_wolfe(task, lazy, 5, domain=domain, max_iter=12, **options)
    np.testing.assert_allclose(solution.W_, W, atol=1e-9)


def rotated(values):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((len(values),) * 2))[0]
    return basis * values @ basis.T


ONE_STEP = {"solver": "vanilla", "step": 1.0, "max_iter": 1, "tol": 0, "random_state": 0}


@pytest.mark.parametrize("oracle", ["power", "lanczos"])
def test_extreme_eigenvalues_of_equal_size_and_opposite_sign(oracle):
    A = rotated([3, -3, 1, -1, 0.5, 0])
    options = ONE_STEP | {"oracle": oracle, "power_iter": 10}
    W = frank_wolfe(Nearest(A.shape), A[None], 1, domain="symmetric", **options).W_
    assert np.vdot(A, W) == pytest.approx(3)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_the_psd_power_method_finds_its_own_shift(scale):
    A = scale * rotated([1, -10, -8, -5, -3, -2])  # the wanted eigenvalue is the smallest in size
    W = frank_wolfe(Nearest(A.shape), A[None], 1, domain="psd", power_iter=30, **ONE_STEP).W_
    assert np.vdot(A, W) == pytest.approx(scale, rel=1e-4)


@pytest.mark.parametrize("options", [{}, *VARIANTS[4:]], ids=str)
def test_the_origin_is_the_psd_minimiser_of_a_positive_gradient(options):
    A = rotated([-1, -2, -3, -0.1])
    solution = frank_wolfe(Nearest(A.shape), A[None], 2, domain="psd", random_state=0, **options)
    assert (solution.rank_, solution.gap_) == (0, 0)
    np.testing.assert_array_equal(solution.W_, np.zeros((4, 4)))


@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from(DOMAINS), st.floats(-2, 2))
def test_the_nearest_matrix_is_the_thresholded_one(seed, side, domain, exponent):
    A, alpha = np.random.default_rng(seed).standard_normal((side, side)), 10**exponent
    if domain == "general":
        U, s, Vt = np.linalg.svd(A)
    else:
        s, U = np.linalg.eigh((A + A.T) / 2)
        Vt, s = U.T, np.maximum(s, 0) if domain == "psd" else s
    wanted = U * np.sign(s) * np.maximum(abs(s) - alpha, 0) @ Vt
    options = {"alpha": alpha, "domain": domain, "tol": 1e-9, "random_state": 0}
    solution = frank_wolfe(Nearest(A.shape), A[None], **options)
    np.testing.assert_allclose(solution.W_, wanted, atol=3e-4)


class Linear:
    """A loss that is 0 at the origin, negative elsewhere, and has no curvature."""

    shape = 4, 4

    def loss(self, W, X):
        return -np.vdot(X @ W, X)

    def gradient(self, W, X):
        return -X.T @ X


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_linear_loss_finds_the_principal_component(domain):
    X = np.random.default_rng(0).standard_normal((30, 4))
    solution = frank_wolfe(Linear(), X, 2, domain=domain, random_state=0)
    assert solution.history_["objective"][-1] == pytest.approx(-2 * np.linalg.norm(X, 2) ** 2, 1e-3)


def regression(scales=1):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 6)) * scales
    return X, X / scales @ rng.standard_normal((6, 4)) + rng.standard_normal((90, 4))


@pytest.mark.parametrize("kind", [Squares, Recursive])
@pytest.mark.parametrize("solver", ["vanilla", "away", "pairwise"])
def test_a_task_takes_the_same_steps_as_the_estimator(kind, solver):
    X, Y = regression()
    options = {"solver": solver, "power_iter": 2, "max_iter": 15, "tol": 0, "random_state": 0}
    model = TraceNormMultiTaskRegressor(3, fit_intercept=False, **options).fit(X, Y)
    solution = frank_wolfe(kind((6, 4)), (X, Y), 3, **options)
    np.testing.assert_allclose(solution.W_, model.coef_.T, atol=1e-6)
    np.testing.assert_allclose(solution.history_["objective"], model.history_["objective"], 1e-6)


def test_recursive_updates_replace_the_gradient():
    calls = []

    class Counted(Recursive):
        def gradient(self, W, *chunk):
            calls.append(1)
            return super().gradient(W, *chunk)

    counts = []
    for epochs in (5, 50):
        frank_wolfe(Counted((6, 4)), regression(), 3, solver="vanilla", max_iter=epochs, tol=0)
        counts.append(len(calls) - sum(counts))
    assert counts[1] < counts[0] + 5


def test_the_curvature_is_learned_so_unscaled_columns_cost_little():
    X, Y = regression(np.logspace(-3, 3, 6))
    solution = frank_wolfe(Squares((6, 4)), (X, Y), 100, random_state=0)
    assert audit(solution, Squares((6, 4)), (X, Y), "general")[1] <= 1e-4 * 0.5 * (Y**2).sum()
    assert solution.history_["rounds"][-1] < 400


def test_a_kronecker_hessian_is_recovered():
    rng = np.random.default_rng(0)
    A, B = (M @ M.T for M in (rng.standard_normal((n, n + 2)) for n in (7, 5)))
    D = rng.standard_normal((8, 7, 5))
    left, right = (M.gram(np.eye(len(M.basis))) for M in kronecker_fit(D, A @ D @ B))
    np.testing.assert_allclose(np.kron(left, right), np.kron(A, B), atol=0.01 * A.max() * B.max())


def test_every_kind_of_data_gives_the_same_solution(scheduler):
    X, Y = regression()
    wanted = frank_wolfe(Squares((6, 4)), (X, Y), 3, tol=1e-9).W_
    for data in [
        (da.from_array(X, (20, 4)), da.from_array(Y, (33, 4))),
        [pd.DataFrame(X), Y],
        (sp.coo_matrix(X), Y),
    ]:
        np.testing.assert_allclose(frank_wolfe(Squares((6, 4)), data, 3, tol=1e-9).W_, wanted, 1e-4)
    task, (A, y), least, _ = case(Trace, "psd", 5)
    solution = frank_wolfe(task, (da.from_array(A, (25, 2, 3)), y), 5, domain="psd", tol=1e-7)
    assert solution.history_["objective"][-1] == pytest.approx(least)


def test_start_callback_warning_and_pickle():
    task, data, *_ = case(Huber, "general", 5)
    with pytest.warns(ConvergenceWarning, match="max_iter=2") as caught:
        frank_wolfe(task, data, 5, solver="vanilla", max_iter=2)
    assert caught[0].filename == __file__
    seen = []
    solution = frank_wolfe(task, data, 5, tol=1e-7, callback=lambda e: seen.append(e.model().rank_))
    assert seen == solution.history_["rank"].tolist()
    assert frank_wolfe(task, data, 5, start=solution).n_iter_ == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).W_, solution.W_)


def broken(base=Squares, **members):
    return type("Mine", (base,), members)((6, 4))


def overwrite(self, W, X, Y):
    Y -= X @ W


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (Squares, {}, "pass an instance"),
        (broken(gradient=None), {}, "no method gradient"),
        (broken(update=3), {}, "Mine.update must be a method"),
        (Squares((6,)), {}, "attribute shape"),
        (broken(gradient=lambda s, W, X, Y: W.T), {}, r"Mine.gradient .* \(6, 4\).*\(4, 6\)"),
        (broken(loss=lambda s, W, X, Y: Y[:, 0]), {}, "Mine.loss must return one number"),
        (broken(loss=lambda s, W, X, Y: None), {}, "one number; got NoneType"),
        (broken(loss=lambda s, W, X, Y: np.nan), {}, "loss is NaN"),
        (broken(loss=overwrite), {}, "read-only"),
        (broken(loss=lambda s, W, X, Y: -1), {"mu": None, "alpha": 1}, "never be negative"),
        (Squares((10**6, 10**6)), {}, "copies of a matrix"),
        (Squares((6, 4)), {"domain": "psd"}, "square"),
        (Squares((6, 4)), {"domain": "cone"}, "'domain'"),
        (Squares((6, 4)), {"mu": None}, "mu.*alpha"),
        (Squares((6, 4)), {"mu": "auto"}, "'mu'"),
        (Squares((6, 4)), {"start": np.eye(3)}, "start"),
        (Squares((6, 4)), {"data": (np.eye(6), np.eye(4))}, r"data\[1\] has 4 rows"),
        (Squares((6, 4)), {"data": None}, r"data\[0\] must be an array"),
    ],
)
def test_a_mistake_is_named(task, options, message):
    with pytest.raises(ValueError, match=message):
        frank_wolfe(task, **({"data": regression(), "mu": 1} | options))


@pytest.mark.parametrize("kind", [Trace, Huber, Bilinear])
@rough_reference
def test_check_gradient_passes_a_right_task(kind):
    assert check_gradient(*case(kind, "general", 5)[:2]) < 1e-6


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (broken(gradient=lambda s, W, X, Y: 1.001 * X.T @ (X @ W - Y)), "gradient does not"),
        (broken(gradient=lambda s, W, X, Y: 0 * W), "gradient does not"),
        (broken(loss=lambda s, W, X, Y: np.mean((X @ W - Y) ** 2)), "not a sum over rows"),
        (broken(Recursive, curvature=lambda s, W, D, *_: np.vdot(D, D)), "curvature does not"),
        (broken(Recursive, update=lambda s, G, keep, *_: keep * G), "update does not"),
        (broken(Huber, quadratic=True), "not quadratic"),
    ],
)
def test_check_gradient_names_the_wrong_method(task, message):
    assert check_gradient(Recursive((6, 4)), regression()) < 1e-6
    with pytest.raises(ValueError, match=message):
        check_gradient(task, regression())


def test_a_task_that_no_worker_can_import_runs_on_a_cluster(client):
    class Local(Squares):
        def loss(self, W, X, Y):
            return super().loss(W, X, Y) + len(X)

    X, Y = regression()
    solution = frank_wolfe(Local((6, 4)), (da.from_array(X, 30), Y), 3, tol=1e-6)
    wanted = TraceNormMultiTaskRegressor(3, fit_intercept=False, tol=1e-9).fit(X, Y)
    np.testing.assert_allclose(solution.W_, wanted.coef_.T, atol=1e-3)
