"""Refuses a linear fit that is too large for the memory, before any epoch.

The rank is not known until the fit ends. So only what the first epoch needs is counted, and each
figure is below what was measured.
"""

from __future__ import annotations

from dask.utils import format_bytes

from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.solvers.options import Options

_FIRST_RANK = 16  # directions, the fewest that the corrective solver's first block has
_BLOCK_COPIES = 4  # of that block in the oracle, even if a small mu then takes few of them
_FACTOR_COPIES = 12  # if all are taken: factors, gradients, and five pairs of L-BFGS
_ROWS_A_CLASS = 2  # with fewer, scikit-learn too warns that the labels may be no classes


def least_memory(d: int, m: int, chooses_mu: bool, max_rank: int | None = None) -> int:
    """Return the bytes that the driver needs for the first epoch of the corrective solver."""
    rank = min(_FIRST_RANK, d, m, max_rank or _FIRST_RANK)
    return 8 * (d + m) * rank * (_FACTOR_COPIES if chooses_mu else _BLOCK_COPIES)


def _check_not_ids(n: int, m: int, engine: Engine) -> None:
    """Refuse ids whose scores exceed the memory.

    A pass holds only a tile of them, but their number grows with the square of the rows. Such a fit
    would take hours, and could not return the probabilities of its own rows.
    """
    if n >= _ROWS_A_CLASS * m:
        return
    memory = max(engine.memory, settings.machine_memory())
    if (size := 8 * n * m) > memory:
        raise ValueError(
            f"y has {m:,} classes in {n:,} rows, so it seems to hold ids or amounts. Every pass "
            f"would compute {n:,} x {m:,} scores, which take {format_bytes(size)} as an array "
            f"such as predict_proba's, and there is {format_bytes(memory)} of memory. Check that "
            "y is the right column. For amounts use a regressor; or else merge or drop the rare "
            "classes."
        )


def check_fit_is_held(
    summary: DataSummary, engine: Engine, options: Options, chooses_mu: bool
) -> None:
    """Raise a ValueError that gives the memory needed and the cure, if there is too little."""
    (d, m), has_classes = summary.problem.shape, summary.encoding.classes is not None
    if summary.problem.is_trivial:
        return
    if has_classes:
        _check_not_ids(engine.n_rows, m, engine)
    need, memory = least_memory(d, m, chooses_mu, options.max_rank), settings.machine_memory()
    if need <= memory or not (options.is_corrective or chooses_mu):
        return
    cure = "Merge or drop the rare classes" if has_classes else "Fit fewer outputs at a time"
    if d > m:
        cure = "Use fewer features, as a vectorizer's min_df or n_features gives"
    raise ValueError(
        f"A model of {d:,} features and {m:,} outputs needs at least {format_bytes(need)} to fit, "
        f"and this process has {format_bytes(memory)} of memory. {cure}, or run the fit from a "
        "machine with more memory. More workers do not help, as they share only the rows."
    )
