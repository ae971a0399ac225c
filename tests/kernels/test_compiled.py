"""The compiled kernels against the NumPy ones, which finite differences check."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dfwlearn.kernels import fused, passes
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.losses.huber import Huber
from dfwlearn.kernels.losses.likelihoods import Logistic, Softmax
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.losses.tweedie import Poisson, Tweedie
from dfwlearn.kernels.matrix import Centre
from dfwlearn.kernels.observed import ObservedChunk, without_nan

pytestmark = pytest.mark.skipif(not fused.INSTRUCTION_SETS, reason="the extension is not built")

NUMBERS = {"squared": Squared(), "huber": Huber(0.7), "poisson": Poisson()}
NUMBERS |= {"tweedie": Tweedie(1.3), "gamma": Tweedie(2.0)}
LOSSES = ["softmax", "logistic", *NUMBERS, *(f"masked {name}" for name in NUMBERS)]
DENSE = ["plain", "fortran", "strided", "reversed", "read-only", "unaligned", "float32", "uint8"]
DENSE += ["little-endian", "big-endian"]
SPARSE = ["csr", "csr 64-bit", "csr unsorted", "csr float32"]


def laid_out(A, layout, rng):
    """Return the same numbers, stored in another way."""
    if layout.startswith("csr"):
        A = sp.csr_matrix(A, dtype=np.float32 if "float32" in layout else None)
        return with_other_indices(A, layout, rng)
    if layout == "unaligned":
        B = np.frombuffer(bytearray(A.nbytes + 1), A.dtype, A.size, 1).reshape(A.shape)
        B[...] = A
        return B
    if layout == "read-only":
        return np.frombuffer(A.tobytes(), A.dtype).reshape(A.shape)
    return {
        "plain": lambda: A,
        "fortran": lambda: np.asfortranarray(A),
        "strided": lambda: A.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
        "reversed": lambda: np.flip(np.flip(A).copy()),
        "float32": lambda: A.astype(np.float32),
        "uint8": lambda: A.astype(np.uint8),
        "little-endian": lambda: A.astype(A.dtype.newbyteorder("<")),
        "big-endian": lambda: A.astype(A.dtype.newbyteorder(">")),
    }[layout]()


def with_other_indices(A, layout, rng):
    if "64-bit" in layout:
        A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    if "unsorted" in layout:
        order = np.lexsort([rng.random(A.nnz), np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))])
        A = sp.csr_matrix((A.data[order], A.indices[order], A.indptr), A.shape)
    return A


def make_chunk(loss, layout, n, d, m, rng):
    """Whole numbers fit every dtype. Some rows are empty, and some have no weight."""
    X = rng.integers(4, size=(n, d)) * (rng.random((n, 1)) < 0.9) * 1.0
    Y = rng.integers(4, size=(n, m)) * 1.0
    w = None if rng.random() < 0.5 else rng.random(n) * (rng.random(n) < 0.8)
    before = rng.random(d) * (rng.random(d) < 0.3) if rng.random() < 0.3 else None
    x_centre = Centre(before, rng.random(d), 0.5 + rng.random(d) if rng.random() < 0.5 else None)
    y_centre = Centre(None, rng.random(m), 0.5 + rng.random(m)) if rng.random() < 0.7 else None
    X, indices = laid_out(X, layout, rng), rng.choice(SPARSE[:3])
    if loss == "softmax":
        y = rng.integers(m, size=n).astype(rng.choice([np.int32, np.int64]))
        return Chunk(X, y, w, Softmax(), m, x_centre)
    if loss == "logistic":
        y = with_other_indices(sp.csr_matrix(Y > 2), indices, rng)
        return Chunk(X, y, w, Logistic(), m, x_centre)
    kind = NUMBERS[loss.removeprefix("masked ")]
    if kind.has_log_link:
        Y, y_centre = Y + ("gamma" in loss), None
    if loss in NUMBERS:
        return Chunk(
            X, laid_out(Y, rng.choice(DENSE + SPARSE), rng), w, kind, m, x_centre, y_centre
        )
    seen = without_nan(np.where(rng.random((n, m)) < rng.choice([0.05, 0.9]), Y, np.nan))
    y = with_other_indices(seen, indices, rng)
    return ObservedChunk(X, y, w, kind.masked(), m, x_centre, y_centre)


def every_result(chunk, at, V, U, dtype):
    is_coupled, traces = chunk.loss.is_coupled, np.zeros(chunk.X.shape[0])
    return [
        *passes.evaluate(chunk, at, dtype),
        *passes.survey(chunk, at, dtype, not chunk.loss.is_masked),
        *passes.evaluate_intercept(chunk, at),
        *passes.linearize(chunk, at, V, False, dtype),
        *passes.linearize(chunk, at, None, is_coupled, dtype, traces),
        traces,
        passes.gradient_times(chunk, at, V, dtype),
        passes.gradient_transpose_times(chunk, at, U, dtype),
        passes.row_curvature(chunk, at, dtype),
    ]


def assert_alike(chunk, rank, size, dtype, rng):
    (n, d), m = chunk.X.shape, chunk.n_outputs
    if getattr(chunk.loss, "has_log_link", False):  # the two precisions clip at other exponents
        size = min(size, 0.3) / (1 + rank) ** 0.5
    P, Q = rng.standard_normal((d, rank)) / d**0.5, size * rng.standard_normal((m, rank))
    V, U = (rng.standard_normal((rows, rng.integers(20))) for rows in (m, d))
    layout = rng.choice(["plain", "fortran", "unaligned", "reversed"])
    at = Point(laid_out(P, layout, rng), laid_out(Q, layout, rng), rng.standard_normal(m))
    expected = every_result(chunk, at, V, U, np.float64)
    # A saturated score magnifies its rounding, and so do many terms and long sums.
    eps = np.finfo(dtype).eps * max(size, 1) * (30 * (rank + 1) + 10 * n**0.5)
    for instructions in fused.INSTRUCTION_SETS:
        found = every_result(dataclasses.replace(chunk, instructions=instructions), at, V, U, dtype)
        for ours, theirs in zip(found, expected, strict=True):
            scale = np.abs(theirs).max(initial=0) + max(size, 1) * n**0.5
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=eps * scale)
            assert np.shape(ours) == np.shape(theirs)


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=30)
@given(
    layout=st.sampled_from(DENSE + SPARSE),
    n=st.sampled_from([1, 3, 31, 33, 129, 301]),
    d=st.sampled_from([1, 2, 7, 16, 75, 130]),
    m=st.sampled_from([1, 2, 5, 17, 70, 131]),
    rank=st.sampled_from([0, 1, 2, 3, 4, 7, 13, 16, 37, 70]),
    size=st.sampled_from([0.1, 1, 300]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 999),
)
def test_every_kernel_agrees_with_numpy(loss, layout, n, d, m, rank, size, dtype, seed):
    rng = np.random.default_rng(seed)
    assert_alike(make_chunk(loss, layout, n, d, m, rng), rank, size, dtype, rng)


@pytest.mark.parametrize("layout", ["plain", "uint8", "csr"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_chunk_of_several_panels(loss, layout):
    rng = np.random.default_rng(0)
    assert_alike(make_chunk(loss, layout, 17_001, 3, 4, rng), 2, 1, np.float64, rng)


@pytest.mark.parametrize("layout", ["plain", "csr"])
@pytest.mark.parametrize("loss", LOSSES)
def test_an_empty_chunk_adds_nothing(loss, layout):
    chunk = make_chunk(loss, layout, 0, 3, 4, np.random.default_rng(0))
    chunk.instructions = fused.INSTRUCTION_SETS[0]
    at = Point(np.ones((3, 2)), np.ones((4, 2)), np.ones(4))
    results = passes.evaluate(chunk, at, np.float32)
    assert [np.shape(result) for result in results] == [(), (3, 2), (4, 2), (4,)]
    assert not any(np.any(result) for result in results)


@pytest.mark.parametrize("instructions", fused.INSTRUCTION_SETS)
def test_a_large_offset_costs_single_precision_rows_no_digit(instructions):
    rng = np.random.default_rng(0)
    X = (1e5 + rng.standard_normal((200, 20))).astype(np.float32)
    centre = Centre(X.mean(axis=0, dtype=float), np.zeros(20))
    chunk = Chunk(X, rng.integers(3, size=200), None, Softmax(), 3, centre)
    at = Point(rng.standard_normal((20, 1)), rng.standard_normal((3, 1)), np.zeros(3))
    expected = passes.evaluate(chunk, at, np.float64)[1]
    chunk.instructions = instructions
    np.testing.assert_allclose(passes.evaluate(chunk, at, np.float32)[1], expected, atol=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_step_that_overflows_gives_a_loss_that_no_solver_accepts(loss):
    chunk = make_chunk(loss, "plain", 40, 3, 4, np.random.default_rng(0))
    chunk.instructions = fused.INSTRUCTION_SETS[0]
    at = Point(np.full((3, 1), 1e30), 1e30 * np.array([[1.0], [-1], [2], [3]]), np.zeros(4))
    assert not passes.evaluate(chunk, at, np.float32)[0] < 1e20


@pytest.mark.parametrize("loss", ["softmax", "logistic", "masked squared"])
@pytest.mark.parametrize("part", ["X", "y"])
@pytest.mark.parametrize("fault", [("indices", 5, 99), ("indices", 5, -1), ("indptr", 7, 10**6)])
def test_an_index_out_of_range_is_refused_and_never_followed(loss, part, fault):
    chunk = make_chunk(loss, "csr", 40, 6, 6, np.random.default_rng(1))
    chunk.x_centre = Centre(None, np.zeros(6))
    chunk.instructions = fused.INSTRUCTION_SETS[0]
    name, place, value = fault
    matrix = getattr(chunk, part)
    getattr(matrix, name, matrix)[place] = value
    with pytest.raises(ValueError, match="index out of range"):
        passes.evaluate(chunk, Point(np.ones((6, 1)), np.ones((6, 1)), np.ones(6)), np.float64)
