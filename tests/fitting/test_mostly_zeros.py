"""Dense input that is mostly zeros gives the model of its sparse form, at that form's cost."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from dfwlearn import TraceNormMultiLabelClassifier as MultiLabelClassifier
from dfwlearn.kernels import passes


@pytest.mark.parametrize("dtype", [np.float64, np.uint8, bool])
@pytest.mark.parametrize(("share", "is_sparse"), [(0.03, True), (0.3, False)])
def test_dense_rows_that_are_mostly_zeros_are_read_as_sparse(monkeypatch, dtype, share, is_sparse):
    rng = np.random.default_rng(0)
    X = (rng.random((1500, 100)) < share).astype(dtype)
    Y = X @ rng.standard_normal((100, 4)) + rng.logistic(size=(1500, 4)) > 0
    expected = MultiLabelClassifier(10, tol=1e-8).fit(sp.csr_matrix(X * 1.0), Y)
    seen, evaluate = set(), passes.evaluate

    def watched(chunk, *args):
        seen.add(sp.issparse(chunk.X))
        return evaluate(chunk, *args)

    monkeypatch.setattr(passes, "evaluate", watched)
    assert_allclose(MultiLabelClassifier(10, tol=1e-8).fit(X, Y).coef_, expected.coef_, atol=1e-4)
    assert seen == {is_sparse}
