"""Pictures of fitted models.

Each function draws on the Axes that it is given, or on a new figure, and returns the Axes. None
calls ``show``. They need matplotlib, which the extra ``dfwlearn[plot]`` installs.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

__all__ = [
    "plot_convergence",
    "plot_path",
    "plot_shared_space",
    "plot_singular_values",
    "plot_validation_curve",
]

_COSTS = "epoch", "seconds", "rounds", "floats_sent", "passes"
_FIGURES = "gap", "objective", "rank", "disagreement"
_MU = "mu (bound on the trace norm)"
_MOST_NAMES = 30  # more would bury the points
_MOST_TRIED = 100  # of the outermost points: each takes milliseconds, and the rest are crowded
_LONGEST_NAME = 24  # characters, about a quarter of the default figure's width
_NAME_GAP = 2  # in points, between a name and its dot
_SMALL_DOT = 14  # square points, where matplotlib's 36 would merge hundreds into a blot
_PALE = 0.25  # the opacity of a dot without a name
_SIDES = (1, 1), (1, -1), (-1, 1), (-1, -1)  # where a name may stand; 1 is away from the origin


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "dfwlearn.plotting needs matplotlib. Install it, or the extra 'dfwlearn[plot]'."
        ) from error
    return plt.subplots(layout="constrained")[1]


def _fitted(model: Any, attribute: str, wanted: str = "a fitted dfwlearn model") -> Any:
    """Return the model that has `attribute`, looking inside searches and pipelines."""
    if isinstance(model, BaseEstimator):
        check_is_fitted(model)
    if hasattr(model, attribute):
        return model
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if hasattr(step, attribute)]
        return _fitted(steps[-1] if steps else model[-1], attribute, wanted)
    if hasattr(model, "best_estimator_"):
        return _fitted(model.best_estimator_, attribute, wanted)
    raise ValueError(f"This plot needs {wanted}; {type(model).__name__} has no {attribute}.")


def _whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def plot_convergence(
    model: Any, *, x: str = "epoch", y: str = "gap", ax: Axes | None = None, **style: Any
) -> Axes:
    """Plot a figure of `history_` against a cost. Pass the same `ax` again to compare fits.

    Parameters
    ----------
    model : estimator
        A fitted model, or a Pipeline or search that holds one.
    x : {"epoch", "seconds", "rounds", "floats_sent", "passes"}, default="epoch"
        The cost.
    y : {"gap", "objective", "rank", "disagreement"}, default="gap"
        The figure. The gap has a log scale, and is an estimate in all but the last epoch.
    ax : matplotlib Axes, default=None
        Where to draw.
    **style : dict
        Passed to ``Axes.plot``; a `label` goes into a legend.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.
    """
    for name, value, known in (("x", x, _COSTS), ("y", y, _FIGURES)):
        if value not in known:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}. Got {value!r}.")
    history = _fitted(model, "history_").history_
    if y not in history:
        raise ValueError(f"y={y!r} is not in the history of {type(model).__name__}.")
    values = history[y]
    ax = _axes(ax)
    costs = np.arange(1, len(values) + 1) if x == "epoch" else history[x]
    style.setdefault("marker", "." if len(values) <= 50 else "")
    ax.plot(costs, values, **style)
    ax.set(xlabel=x.replace("_", " "), ylabel="duality gap" if y == "gap" else y)
    if y == "gap" and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    if x == "epoch" and ax.get_xscale() == "linear":
        _whole_ticks(ax.xaxis)
    if "label" in style:
        ax.legend()
    return ax


def plot_singular_values(model: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the strength of each direction that a model uses.

    Parameters
    ----------
    model : estimator
        A fitted model, or a Pipeline or search that holds one.
    ax : matplotlib Axes, default=None
        Where to draw.
    **style : dict
        Passed to ``Axes.bar``.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.
    """
    values = _fitted(model, "singular_values_").singular_values_
    ax = _axes(ax)
    ax.bar(np.arange(1, len(values) + 1), values, **style)
    ax.set(xlabel="component", ylabel="singular value", xlim=(0.4, len(values) + 0.6))
    _whole_ticks(ax.xaxis)
    return ax


def plot_path(models: Sequence[Any], *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot each singular value against `mu`, which shows the directions entering in turn.

    Parameters
    ----------
    models : list of estimators
        Fitted models, as `trace_norm_path` returns them.
    ax : matplotlib Axes, default=None
        Where to draw.
    **style : dict
        Passed to ``Axes.plot``.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.
    """
    if not isinstance(models, Sequence) or not models:
        raise ValueError("models must be a non-empty list of models, as trace_norm_path returns.")
    models = sorted((_fitted(model, "singular_values_") for model in models), key=lambda m: m.mu_)
    values = np.zeros((len(models), max(1, *(model.rank_ for model in models))))
    for row, model in zip(values, models, strict=True):
        row[: model.rank_] = model.singular_values_
    ax = _axes(ax)
    ax.plot([model.mu_ for model in models], values, **style)
    ax.set(xlabel=_MU, ylabel="singular values", xscale="log")
    return ax


def plot_validation_curve(model: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the mean score of the folds against `mu`, with a band of one standard deviation.

    Parameters
    ----------
    model : estimator
        A fitted cross-validating estimator, or a Pipeline that holds one.
    ax : matplotlib Axes, default=None
        Where to draw.
    **style : dict
        Passed to ``Axes.plot``.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.
    """
    model = _fitted(model, "cv_scores_", "an estimator such as TraceNormMultiTaskRegressorCV")
    scores = np.ma.masked_invalid(model.cv_scores_)
    ax = _axes(ax)
    mean, spread = scores.mean(axis=1), scores.std(axis=1)
    style.setdefault("marker", ".")
    colour = ax.plot(model.mus_, mean, **style)[0].get_color()
    ax.fill_between(model.mus_, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
    ax.axvline(model.mu_, color=colour, linestyle="--", label=f"chosen: mu = {model.mu_:.3g}")
    ax.set(xlabel=_MU, ylabel="cross-validated score", xscale="log")
    ax.legend()
    return ax


def _output_names(model: Any, count: int) -> Sequence[Any]:
    for attribute in ("target_names_in_", "classes_", "row_ids_"):
        if hasattr(model, attribute):
            return getattr(model, attribute)
    return range(count)


def _shortened(name: str) -> str:
    """Cut a long name in the middle, since names often share their start or their end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _try_name(ax: Axes, name: str, point: Any, taken: list[Bbox], dots: Any) -> Bbox | None:
    """Write a name on a side of its point where it covers nothing, and return its box."""
    label = ax.annotate(
        name, point, (0, 0), textcoords="offset points", fontsize="small", parse_math=False
    )
    label.set_in_layout(False)
    for right, up in np.where(point < 0, -1, 1) * _SIDES:
        label.set_position((right * _NAME_GAP, up * _NAME_GAP))
        label.set(ha="left" if right > 0 else "right", va="bottom" if up > 0 else "top")
        box = label.get_window_extent().padded(_NAME_GAP / 2)
        is_inside = ax.bbox.count_contains(box.corners()) == 4
        if is_inside and not box.count_overlaps(taken) and not box.count_contains(dots):
            return box
    label.remove()
    return None


def _name_points(ax: Axes, points: Any, names: Sequence[Any]) -> list[int]:
    """Name the points that have room, from the outside in, and return which they are."""
    figure: Any = ax.figure
    figure.figure.draw_without_rendering()  # settles the layout; `ax` may be in a subfigure
    # Among few points, a name matters more than a dot under it.
    dots = ax.transData.transform(points) if len(points) > _MOST_NAMES else np.empty((0, 2))
    boxes: dict[int, Bbox] = {}
    for index in np.argsort(-np.hypot(*points.T), kind="stable")[:_MOST_TRIED]:
        name = _shortened(str(names[index]))
        box = _try_name(ax, name, points[index], list(boxes.values()), dots)
        if box is not None:
            boxes[index] = box
        if len(boxes) == _MOST_NAMES:
            break
    return list(boxes)


def plot_shared_space(
    model: Any,
    *,
    components: tuple[int, int] = (0, 1),
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot each task or class at its weights along two components.

    Neighbours in this plot are a poor guide to related classes, since the fit pushes apart classes
    that are easily confused. Compare the classes' centroids in ``model.transform(X)`` instead.

    Parameters
    ----------
    model : estimator
        A fitted model, or a Pipeline or search that holds one.
    components : pair of int, default=(0, 1)
        Which rows of `components_` are the axes. Along one beyond the rank, all weights are 0.
    names : list, default=None
        A name for each output; by default its entry of `target_names_in_`, its class, or its
        column number. Up to 30 outputs are named, those farthest from the origin first. A name
        that would cover others is left out, so a larger figure shows more.
    ax : matplotlib Axes, default=None
        Where to draw.
    **style : dict
        Passed to ``Axes.scatter``.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.
    """
    model = _fitted(model, "loadings_")
    weights = model.loadings_ * model.singular_values_
    if len(weights) == 1 and len(getattr(model, "classes_", ())) == 2:
        weights = np.vstack([-weights, weights]) / 2
    names = list(_output_names(model, len(weights)) if names is None else names)
    if len(names) != len(weights):
        raise ValueError(f"names has {len(names)} items; the model has {len(weights)} outputs.")
    if (
        np.shape(components) != (2,)
        or not all(isinstance(k, Integral) for k in components)
        or min(components) < 0
    ):
        raise ValueError(f"components must be two integers, counted from 0. Got {components!r}.")
    points = np.column_stack(
        [weights[:, k] if k < model.rank_ else np.zeros(len(weights)) for k in components]
    )
    ax = _axes(ax)
    is_crowded = len(points) > _MOST_NAMES
    if is_crowded:
        style.setdefault("s", _SMALL_DOT)
    dots = ax.scatter(points[:, 0], points[:, 1], **style)
    ax.set(xlabel=f"component {components[0] + 1}", ylabel=f"component {components[1] + 1}")
    ax.margins(0.1)
    named = _name_points(ax, points, names)
    if is_crowded and "alpha" not in style:  # shows which dot a name belongs to
        dots.set_alpha([1.0 if index in named else _PALE for index in range(len(points))])
    return ax
