"""Places a given number of radii where cross-validation needs them, and picks the best."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array

_FACTOR = 2.0  # between the radii that bracket the best
_STEPS_BELOW = 5  # from mu="auto" down to a nearly empty model; such fits are cheap
_STEPS_PAST = 2  # beyond the best, after which a score that has not fallen is taken as flat
_REFINED_SHARE = 4  # one radius in so many is kept for the refinement, however long the bracketing
_STANDARD_ERRORS = 2  # by which a score must be lower over the folds to have clearly fallen
_USEFUL = 1000  # times the radius of a nearly empty model, by which any signal has shown
_TIED = 1e-12  # the rounding in a mean of scores
_REFINED_STEPS = 2, 1  # below and above the best; the lower side has the cheaper fits


class Scored(NamedTuple):
    """The folds' scores at one radius."""

    scores: Array
    is_inactive: bool
    """Whether the bound held no fold's model back."""


def best_index(found: dict[float, Scored], centre: Callable[[], float]) -> int:
    """Return the place, among the sorted radii, of the best mean over the folds that have a score.

    Accuracy ties wherever no prediction changes, as it does from the empty model upward when a
    class is rare. Of radii that tie, the one nearest to the automatic ``centre()`` is taken.
    """
    mus = sorted(found)
    scores = np.array([found[mu].scores for mu in mus])
    is_scored = ~np.isnan(scores).all(axis=0)
    if not is_scored.any():
        raise ValueError(
            "The score is NaN on every fold of cv. Use larger folds or another scoring."
        )
    means = np.nan_to_num(scores[:, is_scored].mean(axis=1), nan=-np.inf)
    tied = np.flatnonzero(np.isclose(means, means.max(), rtol=_TIED, atol=0))
    # Radii that hold no model back all give the same one.
    tied = tied[
        : next((i + 1 for i, place in enumerate(tied) if found[mus[place]].is_inactive), None)
    ]
    if len(tied) == 1:
        return int(tied[0])
    return int(tied[np.abs(np.log(np.take(mus, tied) / centre())).argmin()])


def _has_fallen(best: Array, other: Array) -> bool:
    drops = (best - other)[np.isfinite(best) & np.isfinite(other)]
    if len(drops) < 2:
        return not len(drops) or bool(drops[0] > 0)
    return bool(drops.mean() > _STANDARD_ERRORS * drops.std(ddof=1) / np.sqrt(len(drops)))


def _next_in_bracket(found: dict[float, Scored], centre: float, faint: float) -> float | None:
    """Return a radius beyond those tried, or None if they bracket the best."""
    mus = sorted(found)
    best = best_index(found, lambda: centre)
    top, past = found[mus[-1]], len(mus) - 1 - best
    # Neither a tie nor a fall among models that are nearly empty says that none is better.
    is_early = mus[-1] < _USEFUL * faint and not top.is_inactive
    if is_early and not _has_fallen(found[mus[best]].scores, found[mus[0]].scores):
        return max(mus[-1] * _FACTOR**2, faint)
    is_fallen = past > 0 and _has_fallen(found[mus[best]].scores, top.scores)
    if not (top.is_inactive or is_fallen or past >= _STEPS_PAST):
        is_far = mus[-1] > centre * _FACTOR**_STEPS_PAST  # the criterion was far off, so hurry
        return mus[-1] * _FACTOR ** (2 if is_far and not past else 1)
    is_empty = mus[0] < centre / _FACTOR ** (2 * _STEPS_BELOW)
    return mus[0] / _FACTOR**2 if best == 0 and not is_empty else None


def search_grid(
    score: Callable[[Array], list[Scored]], centre: float, count: int, faint: float
) -> dict[float, Scored]:
    """Score `count` radii: first bracket the best, starting around `centre`, and then refine.

    Under the radius `faint`, every model is as good as empty.
    """
    centre = max(centre, faint)
    found: dict[float, Scored] = {}

    def visit(mus: Array) -> None:
        found.update(zip(mus.tolist(), score(mus), strict=True))

    visit(centre * _FACTOR ** np.arange(-min(_STEPS_BELOW, (count - 1) // 3), 1.0))
    while len(found) < count - count // _REFINED_SHARE:
        if (following := _next_in_bracket(found, centre, faint)) is None:
            break
        visit(np.array([following]))
    if len(found) < count:
        mus = sorted(found)
        best = best_index(found, lambda: centre)
        window = mus[max(best - _REFINED_STEPS[0], 0) : best + _REFINED_STEPS[1] + 1]
        logs, new = np.log(window), []
        for _ in range(count - len(found)):  # halve the widest gap
            place = int(np.diff(logs).round(9).argmax()) + 1
            new.append((logs[place - 1] + logs[place]) / 2)
            logs = np.insert(logs, place, new[-1])
        visit(np.exp(sorted(new)))
    return dict(sorted(found.items()))


def warn_if_at_an_end(found: dict[float, Scored], best: int) -> None:
    """Warn if a user's own radii do not bracket the best."""
    mus = list(found)
    is_top = best == len(mus) - 1 and not found[mus[best]].is_inactive
    if len(mus) > 1 and (is_top or (best == 0 and not found[mus[0]].is_inactive)):
        end, beyond = ("largest", "larger") if is_top else ("smallest", "smaller")
        warnings.warn(
            f"The best of mus is its {end} value, {mus[best]:g}, so a {beyond} one may be better. "
            "Extend the list, or pass a count to have the values placed for you.",
            stacklevel=3,
        )
