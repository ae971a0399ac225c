"""Shortlists: the C kernel beside its twin, and both beside the whole loss."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from dfwlearn.kernels import curvature, passes, shortlist
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.fused import INSTRUCTION_SETS
from dfwlearn.kernels.losses.likelihoods import Logistic, Softmax
from dfwlearn.kernels.matrix import Centre
from dfwlearn.kernels.shortlist import Draw
from dfwlearn.objectives.affine import Affine

each_kernel = pytest.mark.parametrize("instructions", [None, *INSTRUCTION_SETS])
each_loss = pytest.mark.parametrize("loss", [Softmax(), Logistic()], ids=["classes", "tags"])


def problem(loss, instructions, seed=0, n=70, m=37, rank=5, is_sparse=False, size=1.0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 9)) * (rng.random((n, 9)) < 0.5)
    y = rng.integers(m, size=n) if loss.is_coupled else sp.csr_matrix(rng.random((n, m)) < 0.05)
    w = rng.random(n) * (rng.random(n) < 0.7) if seed % 2 else None
    centre = Centre(None, rng.random(9), rng.random(9) + 0.5)
    chunk = Chunk(sp.csr_matrix(X) if is_sparse else X, y, w, loss, m, centre)
    P, Q = size * rng.standard_normal((9, rank)), rng.standard_normal((m, rank)) / 2
    return replace(chunk, instructions=instructions), Point(P, Q, rng.standard_normal(m) - 3)


def assert_sums(found, expected, tol):
    for first, second in zip(found, expected, strict=True):
        assert_allclose(first, second, atol=tol * (1 + np.abs(second).max()))


@each_kernel
@each_loss
@given(
    seed=st.integers(0, 999),
    n=st.integers(1, 150),
    m=st.integers(2, 70),
    rank=st.integers(1, 40),
    is_sparse=st.booleans(),
    size=st.sampled_from([0.3, 30]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_the_correction_restores_the_whole_gradient(
    loss, instructions, seed, n, m, rank, is_sparse, size, dtype
):
    chunk, at = problem(loss, instructions, seed, n, m, rank, is_sparse, size)
    (value, C, c_b), own, _ = shortlist.anchor(chunk, at, dtype, Draw(seed, 4))
    corrected = [a + b for a, b in zip(own, Affine(C, c_b).evaluate(at), strict=True)]
    whole = passes.evaluate(replace(chunk, instructions=None), at, np.float64)
    assert_sums([value, *corrected[1:]], whole, 1e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@each_loss
@pytest.mark.parametrize("seed", range(4))
def test_the_twins_draw_the_same_lists_and_agree_on_them(loss, instructions, seed):
    found = []
    for kernels in instructions, None:
        chunk, at = problem(loss, kernels, seed, is_sparse=seed > 1)
        shortlist.anchor(chunk, at, np.float64, draw := Draw(seed, 6))
        sums = shortlist.evaluate_kept(chunk, at._replace(Q=1.2 * at.Q), np.float64, draw)
        found.append((chunk.cache["lists"][1].y.toarray(), *sums))
    assert_sums(*found, 1e-6)


@each_kernel
@each_loss
def test_the_gradient_on_lists_is_that_of_their_loss(loss, instructions):
    chunk, at = problem(loss, instructions, seed=1)
    shortlist.anchor(chunk, at, np.float64, draw := Draw(0, 6))
    step = Point(*(1e-6 * np.random.default_rng(0).standard_normal(part.shape) for part in at))
    ends = (Point(*(a + sign * s for a, s in zip(at, step, strict=True))) for sign in (1, -1))
    up, down = (shortlist.evaluate_kept(chunk, end, np.float64, draw)[0] for end in ends)
    gradients = shortlist.evaluate_kept(chunk, at, np.float64, draw)[1:]
    assert (up - down) / 2 == pytest.approx(sum(map(np.vdot, gradients, step)), rel=1e-5)


@each_kernel
def test_the_lists_have_their_length_and_are_unbiased(instructions):
    chunk, at = problem(Logistic(), instructions)
    lists = [shortlist.draw_lists(chunk, at, np.float64, Draw(s, 8))[1] for s in range(200)]
    assert np.mean([each.nnz for each in lists]) == pytest.approx(8 * 70, rel=0.25)
    p = expit(chunk.times(at.P) @ at.Q.T + at.b)
    drawn = np.abs(sum(lists).toarray()) / 200 * p
    assert_allclose(drawn.sum(axis=0), p.sum(axis=0), rtol=0.1)


def test_lists_that_were_lost_or_replaced_give_none():
    chunk, at = problem(Softmax(), None)
    assert shortlist.evaluate_kept(chunk, at, np.float64, Draw(0, 6)) is None
    shortlist.anchor(chunk, at, np.float64, Draw(1, 6))
    assert shortlist.evaluate_kept(chunk, at, np.float64, Draw(0, 6)) is None


@each_kernel
@each_loss
@pytest.mark.parametrize("is_sparse", [False, True])
def test_complete_lists_give_the_curvature_of_a_plain_survey(loss, instructions, is_sparse):
    chunk, at = problem(loss, instructions, seed=1, is_sparse=is_sparse, size=0.2)
    request = curvature.Request(np.zeros((9, 0)), np.eye(5)[:, 2:], np.ones(9), np.inf, False)
    found = shortlist.anchor(chunk, at, np.float64, Draw(0, 1000), request)[2]
    assert_sums(found, curvature.survey(chunk, at, np.float64, request)[4:], 1e-6)
