"""Multi-task learning with no coordinator."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from clusters import eventually, held
from hypothesis import given
from hypothesis import strategies as st
from problems import make

from dfwlearn import DecentralizedMultiTaskRegressor as Agents
from dfwlearn import TraceNormMultiTaskRegressor as Central
from dfwlearn.engine.network import Network
from dfwlearn.models.decentralized import agents
from dfwlearn.models.decentralized.gossip import agreement
from dfwlearn.models.decentralized.graphs import read_graphs
from dfwlearn.models.decentralized.solver import Consensus

ALPHAS = {"trace_norm": 2, "squared": 0.02}


def example():
    """The paper's: 8 x 20, of rank 2, with 5 entries of each column revealed."""
    rng = np.random.default_rng(0)
    Z = 3 * rng.standard_normal((8, 2)) @ rng.standard_normal((2, 20))
    return np.eye(8), np.where(rng.random((8, 20)).argsort(axis=0) < 5, Z, np.nan)


def fit(penalty="trace_norm", **options):
    settings = {"penalty": penalty, "epsilon": 1e-3, "fit_intercept": False}
    return Agents(ALPHAS[penalty], **settings, **options).fit(*example())


@functools.cache
def optimum(penalty):
    Y, W = example()[1], cp.Variable((8, 20))
    norm = cp.normNuc(cp.hstack([W, 1e-3**0.5 * np.eye(8)]))
    loss = 0.5 * cp.sum_squares(cp.multiply(~np.isnan(Y), W - np.nan_to_num(Y)))
    value = loss + ALPHAS[penalty] * (norm if penalty == "trace_norm" else cp.square(norm))
    return cp.Problem(cp.Minimize(value)).solve(solver=cp.CLARABEL)


def objective(model):
    W = model.coef_.T
    norm = np.linalg.norm(np.hstack([W, 1e-3**0.5 * np.eye(8)]), "nuc")
    power = 1 + (model.penalty == "squared")
    return 0.5 * np.nansum((W - example()[1]) ** 2) + model.alpha * norm**power


CYCLE = np.roll(np.eye(20), 1, axis=1)
PAIRED = [(half := CYCLE * (np.arange(20) % 2 == k)) + half.T for k in (0, 1)]
GRAPHS = {"ring": "ring", "complete": "complete", "directed": CYCLE + CYCLE.T @ CYCLE.T @ CYCLE.T}
GRAPHS["changing"] = PAIRED


@pytest.mark.parametrize(
    ("penalty", "graph"), [("squared", "ring"), *(("trace_norm", graph) for graph in GRAPHS)]
)
def test_the_default_solver_matches_cvxpy(penalty, graph):
    model = fit(penalty, graph=GRAPHS[graph])
    assert objective(model) == pytest.approx(optimum(penalty), rel=1e-3)
    assert objective(model) == pytest.approx(model.history_["objective"][-1])
    assert (model.history_["objective"] - model.history_["gap"] <= optimum(penalty) + 1e-5).all()
    assert model.history_["disagreement"][-1] < 1e-4


@pytest.mark.parametrize("penalty", ALPHAS)
@pytest.mark.parametrize("solver", ["subgradient", "saddle_point"])
@pytest.mark.slow
def test_the_papers_dynamics_come_near_and_agree_ever_more(solver, penalty):
    model = fit(penalty, solver=solver, tol=0, max_iter=4095 if penalty == "squared" else 2047)
    assert objective(model) == pytest.approx(optimum(penalty), rel=0.05)
    spread = model.history_["disagreement"]
    assert spread[-1] < spread[510] < spread[126]


@pytest.mark.parametrize("solver", ["subgradient", "saddle_point"])
def test_the_dynamics_equal_a_transcription_agent_by_agent(solver, monkeypatch):
    rates = [0.2 / 2 ** (np.floor(np.log2(k)) / 2) for k in range(1, 10)]
    monkeypatch.setattr(Consensus, "rates", lambda _, k: agents.Rates(*[rates[k - 1]] * 4))
    Y, eye, share = example()[1], np.eye(8), 1e-3 / 20
    model = fit(solver=solver, graph=PAIRED, tol=0, max_iter=9)
    start = (np.nansum(Y**2) * 20 / 100) ** 0.5  # the guess of the norm of W, over sqrt(d)
    w, x, D, Z = np.zeros((20, 8)), np.zeros((20, 8)), [start * eye] * 20, [-eye / start] * 20
    for k, eta in enumerate(rates):
        old = list(D)
        for i, (wi, xi, Zi) in enumerate(zip(w.copy(), x.copy(), list(Z), strict=True)):
            if solver == "subgradient":
                xi, Zi = -np.linalg.solve(old[i], wi), np.linalg.inv(old[i])
            w[i] = wi - eta * (np.nan_to_num(wi - Y[:, i]) - 2 * xi)
            pull = sum(a * (old[j] - old[i]) for j, a in enumerate(PAIRED[k % 2][i])) / 2
            D[i] = old[i] - eta * (eye / 20 - np.outer(xi, xi) - share * Zi @ Zi.T) + pull
            x[i] = xi - 2 * eta * (old[i] @ xi + wi)
            Z[i] = Zi - 2 * eta * share * (old[i] @ Zi + eye)
    np.testing.assert_allclose(model.coef_, w, atol=1e-10)


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("size", [0.05, 1, 30])
def test_the_projections_are_exact(size, squared):
    A, D = size * np.random.default_rng(0).standard_normal((4, 4)), cp.Variable((4, 4), PSD=True)
    floor = (0.04 / (4 * (9 + 0.04 * 4))) ** 0.5 if squared else 0.2
    bound = cp.trace(D) <= 1 if squared else cp.norm(D, "fro") <= 3 + 0.4
    problem = cp.Problem(cp.Minimize(cp.norm(D - A, "fro")), [D >> floor * np.eye(4), bound])
    found = agents.Penalty(1, 0.04, squared, 9, 1).project(A[None])[0]
    assert np.linalg.norm(found - A) == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)
    np.testing.assert_allclose(found, D.value, atol=2e-3)


@given(st.integers(0, 10**6), st.integers(2, 60), st.booleans())
def test_gossip_reaches_the_mean_on_any_connected_graph(seed, n, directed):
    rng = np.random.default_rng(seed)
    A = np.roll(np.eye(n), 1, axis=1) + rng.random() * np.eye(n)[rng.permutation(n)]
    (A,), values = read_graphs(A if directed else A + A.T, n), rng.standard_normal(n)
    mean = values.mean()
    for _, size in agreement([A]):
        values = values + size * (A @ values - A @ np.ones(n) * values)
    np.testing.assert_allclose(values, mean, atol=2e-3)


def test_only_neighbours_matrices_cross_between_agents(monkeypatch):
    monkeypatch.setattr(
        "dfwlearn.models.decentralized.placement._runs", lambda _, n, d: np.arange(n)[:, None]
    )
    run, letters = Network.run, set()

    def spy(self, states, steps):
        for stages in steps:
            for receiver, stage in enumerate(stages):
                for sender, write in stage.inbox:
                    np.testing.assert_array_equal(write(states[sender]), states[sender].shared)
                    letters.add((receiver - sender) % 20)
        return run(self, states, steps)

    monkeypatch.setattr(Network, "run", spy)
    apart = fit(tol=0, max_iter=2)
    assert letters == {1, 19}
    assert apart.history_["floats_sent"][-1] == apart.history_["rounds"][-1] * 40 * 8 * 8
    monkeypatch.undo()
    np.testing.assert_allclose(apart.coef_, fit(tol=0, max_iter=2).coef_, atol=1e-8)


def own_rows():
    X, Y = make(Central, n=150, m=6)
    Y[np.arange(150)[:, None] % 6 != np.arange(6)] = np.nan
    return X + 1e5, Y, [(X[i::6] + 1e5, Y[i::6, i]) for i in range(6)]


def test_both_ways_in_give_the_centralised_model():
    X, Y, pairs = own_rows()
    wanted = Central(alpha=5, missing_targets="ignore", tol=1e-9).fit(X, Y).predict(X)
    tight = {"alpha": 5, "tol": 1e-7, "max_iter": 1000}
    for model in (Agents(**tight).fit(sp.csr_matrix(X), Y), Agents(**tight).fit_agents(pairs)):
        np.testing.assert_allclose(model.predict(X), wanted, atol=5e-3)
    assert model.set_params(warm_start=True, tol=1e-3).fit_agents(pairs).n_iter_ == 1


def test_futures_stay_where_they_are(client):
    X, Y, pairs = own_rows()
    workers, options = list(client.nthreads()), {"alpha": 5, "tol": 0, "max_iter": 3}
    futures = [client.scatter(pair, workers=workers[i % 2]) for i, pair in enumerate(pairs)]
    before = client.who_has()
    model = Agents(**options).fit_agents(futures)
    assert eventually(lambda: held(client) == set(before))
    assert client.who_has() == before
    np.testing.assert_allclose(model.coef_, Agents(**options).fit(X, Y).coef_, atol=1e-7)
    assert model.history_["disagreement"][-1] < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": np.triu(np.ones((20, 20)))}, "not weight-balanced"),
        ({"graph": PAIRED[0]}, "not connected"),
        ({"graph": [PAIRED[0]] * 2}, "not jointly connected"),
        ({"graph": [CYCLE, np.eye(3)]}, r"graph\[1\] has shape"),
        ({"graph": -CYCLE}, "negative"),
        ({"graph": "star"}, "'graph'"),
        ({"solver": "vanilla"}, "'alternating'"),
        ({"alpha": None}, "'alpha'"),
        ({"epsilon": 0}, "'epsilon'"),
    ],
)
def test_a_wrong_parameter_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        Agents(**options).fit(*example())


def test_wrong_data_is_named():
    pairs = own_rows()[2]
    X, y = pairs[0]
    for wrong, message in [
        ((X * np.nan, y), "agent 6.*NaN"),
        ((X[:, :2], y), "Agent 6 has the columns 2"),
        ((X, y[1:]), "agent 6.*inconsistent"),
        (X, "agent 6"),
    ]:
        with pytest.raises(ValueError, match=message):
            Agents().fit_agents([*pairs, wrong])
    with pytest.raises(ValueError, match="every message would have 25,000,000"):
        Agents().fit(sp.eye(10, 5000), np.ones((10, 2)))
