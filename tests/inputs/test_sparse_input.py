"""Malformed sparse matrices, and the arrays of pydata/sparse."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from everyone import KINDS, answer, each, make
from numpy.testing import assert_allclose

import dfwlearn
from dfwlearn import TraceNormMatrixCompletion as Completion
from dfwlearn import TraceNormMultiLabelClassifier as MultiLabel
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

RNG = np.random.default_rng(0)
X = np.where(RNG.random((24, 4)) < 0.7, RNG.standard_normal((24, 4)), 0)
X[:, 0] = np.arange(24) % 2 + 1
y = 1 * (X[:, 1] > 0)
TAGS = 1.0 * (X > 0.5)
FAR = 2**30  # following such an index would end the process


def quick(kind, **options):
    return make(kind, mu=2.0, max_iter=2, tol=0, **options)


def lazy(*grid):
    """Return the Dask array whose chunks are these very objects; a list is a row of chunks."""

    def chunk(A):
        return da.from_delayed(dask.delayed(lambda: A)(), A.shape, meta=type(A)(np.zeros((1, 1))))

    return da.concatenate([da.concatenate(list(map(chunk, row)), axis=1) for row in grid])


def spoiled(form, part, change, table=X):
    A = sp.csr_matrix(table).asformat(form)
    A.sum_duplicates() if form in ("csr", "csc") else None  # so that it claims to be in order
    setattr(A, part, change(getattr(A, part).copy()))
    return A


def put(place, value):
    def change(values):
        values[place] = value
        return values

    return change


FAULTS = {
    "large index": ("indices", put(5, FAR)),
    "index one too large": ("indices", put(-1, 24)),
    "negative index": ("indices", put(5, -1)),
    "short indices": ("indices", lambda indices: indices[:-3]),
    "fractional indices": ("indices", lambda indices: indices + 0.5),
    "short data": ("data", lambda data: data[:-3]),
    "decreasing pointer": ("indptr", put(2, 0)),
    "far pointer": ("indptr", put(2, FAR)),
    "negative start": ("indptr", put(0, -FAR)),
    "far end": ("indptr", put(-1, FAR)),
    "long indptr": ("indptr", lambda pointers: np.append(pointers, pointers[-1])),
    "short indptr": ("indptr", lambda pointers: pointers[:-1]),
}
MALFORMED = {
    **{f"{form}, {name}": (form, *FAULTS[name]) for form in ("csr", "csc") for name in FAULTS},
    "bsr": ("bsr", "indices", put(1, FAR)),
    "coo, row": ("coo", "row", put(5, FAR)),
    "coo, column": ("coo", "col", put(5, -1)),
    "coo, short data": ("coo", "data", lambda data: data[:-3]),
    "lil, index": ("lil", "rows", lambda rows: put(0, [FAR] * len(rows[0]))(rows)),
    "lil, length": ("lil", "data", put(0, [1.0] * 99)),
    "dia": ("dia", "offsets", lambda offsets: offsets[:-1]),
}


@pytest.mark.parametrize("fault", MALFORMED.values(), ids=MALFORMED)
def test_every_fault_is_refused_and_left_as_it_is(fault):
    A = spoiled(*fault)
    before = pickle.dumps(A)
    for model in (Regressor(1), Completion(1)):
        with pytest.raises(ValueError, match=f"X is a malformed {fault[0].upper()} matrix"):
            model.fit(A, y)
    assert pickle.dumps(A) == before


@each(KINDS)
def test_every_estimator_refuses_a_malformed_matrix_or_chunk(kind):
    model = quick(kind).fit(X, y)
    fault = "csc", "indices", put(5, FAR)
    by_rows = lazy([sp.csc_matrix(X[:12])], [spoiled(*fault, X[12:])])
    by_columns = lazy([sp.csc_matrix(X[:, :2]), spoiled(*fault, X[:, 2:])])
    for A in (spoiled(*fault), by_rows, by_columns):
        with pytest.raises(ValueError, match="malformed"):
            model.fit(A, y)
        with pytest.raises(ValueError, match="malformed"):
            answer(model, A)


def test_the_other_sparse_inputs_are_checked_too():
    fault = "csr", "indptr", put(2, FAR)
    Y, column = spoiled(*fault, TAGS), spoiled(*fault, TAGS[:, :1])
    models = [quick(Regressor), quick(Regressor, missing_targets="ignore"), quick(MultiLabel)]
    for model in models:
        model.fit(X, TAGS)
        for method in (model.fit, model.score):
            for A, targets in ((X, Y), (X, column), (da.from_array(X, (5, 4)), lazy([Y]))):
                with pytest.raises(ValueError, match="y is a malformed"):
                    method(A, targets)
    with pytest.raises(ValueError, match="sample_weight is a malformed"):
        quick(Regressor).fit(X, y, column)
    agents = dfwlearn.DecentralizedMultiTaskRegressor
    with pytest.raises(ValueError, match="graph is a malformed"):
        agents(graph=spoiled(*fault, np.ones((4, 4)))).fit(X, TAGS)
    with pytest.raises(ValueError, match="malformed"):
        agents().fit_agents([(X, y), (spoiled(*fault), y)])


@pytest.mark.parametrize("dtypes", [(np.int64, np.int32), (np.int16, np.int16), (np.uint32,) * 2])
def test_indices_of_an_unusual_dtype_are_read_rightly(dtypes):
    A = sp.csr_matrix(X)
    A.indices, A.indptr = A.indices.astype(dtypes[0]), A.indptr.astype(dtypes[1])
    for kind in (MultiLabel, Completion):
        expected = answer(quick(kind).fit(sp.csr_matrix(X), TAGS), sp.csr_matrix(X))
        assert_allclose(answer(quick(kind).fit(A, TAGS), A), expected, atol=1e-6)


@pytest.fixture(scope="module")
def sparse():
    return pytest.importorskip("sparse")


@each(KINDS)
def test_pydata_arrays_and_chunks_give_the_model_of_scipys(kind, sparse):
    A = sp.csr_matrix(X)
    expected = answer(quick(kind).fit(A, y), A)
    halves = [[sparse.COO(X[rows, :2]), sparse.COO(X[rows, 2:])] for rows in np.s_[:9, 9:]]
    by_rows = lazy([sparse.COO(X[:9])], [sparse.COO(X[9:])])
    for B in (sparse.COO(X), sparse.GCXS.from_scipy_sparse(A.tocsc()), by_rows, lazy(*halves)):
        assert_allclose(answer(quick(kind).fit(B, y), B), expected, atol=1e-5)


def test_pydata_targets_and_weights(sparse):
    w = np.arange(24.0) % 3
    options = {"scoring": "neg_mean_squared_error"}
    for kind, targets in [
        (Regressor, TAGS),
        (MultiLabel, TAGS),
        (dfwlearn.TraceNormMultinomialClassifier, y),
        (dfwlearn.TraceNormMultiTaskRegressorCV, X[:, 1]),
    ]:
        expected = quick(kind, **options).fit(X, targets, w).score(X, targets)
        model = quick(kind, **options).fit(sparse.COO(X), sparse.COO(targets), sparse.COO(w))
        assert model.score(X, sparse.COO(targets)) == pytest.approx(expected, abs=1e-3)


def test_a_fill_value_of_nan_marks_gaps_and_any_other_is_refused(sparse):
    gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.3, np.nan, X)
    A = sparse.COO.from_numpy(gappy, fill_value=np.nan)
    halves = [sparse.COO.from_numpy(half, fill_value=np.nan) for half in np.hsplit(gappy, 2)]
    regressor = quick(Regressor, missing_targets="ignore")
    for B in (A, lazy(halves)):
        assert_allclose(quick(Completion).fit_transform(B), quick(Completion).fit_transform(gappy))
        assert_allclose(regressor.fit(X, B).coef_, regressor.fit(X, gappy).coef_)
        with pytest.raises(ValueError, match="fill_value is nan, but it must be 0"):
            regressor.fit(B, y)
    ones = sparse.COO.from_numpy(X, fill_value=1)
    for kind in (Regressor, Completion):
        for B in (ones, lazy([ones, ones])):
            with pytest.raises(ValueError, match=r"fill_value is 1\.0"):
                quick(kind).fit(B, y)


def test_a_malformed_pydata_array_is_refused(sparse):
    A = sparse.GCXS.from_scipy_sparse(sp.csr_matrix(X))
    A.indices[3] = FAR
    with pytest.raises(ValueError, match="X is a malformed GCXS"):
        Regressor(1).fit(A, y)
