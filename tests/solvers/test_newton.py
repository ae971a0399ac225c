"""The one bracketed Newton's method, against SciPy's root finder."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from dfwlearn.solvers.newton import bracketed_newton


@given(root=st.floats(-90, 90), steepness=st.floats(0.01, 100), start=st.floats(-100, 100))
def test_it_finds_a_root_from_where_the_function_is_flat(root, steepness, start):
    def function(x):
        value = np.tanh(steepness * (x - root))
        return value + 0.3, steepness * (1 - value**2)

    found = bracketed_newton(function, start, (-200, 200), lambda _, step: abs(step) < 1e-9)
    assert found == pytest.approx(brentq(lambda x: function(x)[0], -200, 200), abs=1e-8)


def test_it_ends_at_the_top_if_there_is_no_root():
    assert (
        bracketed_newton(lambda x: (x - 2, 1.0), 0.5, (0, 1), lambda *_: False, has_root=False) == 1
    )
