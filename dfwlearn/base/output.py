"""Makes scikit-learn's ``set_output`` work on the lazy result of a ``transform``."""

from __future__ import annotations

from typing import Any

import narwhals as nw
import sklearn

from dfwlearn.engine.frame_results import FrameResults
from dfwlearn.engine.partition import is_lazy
from dfwlearn.inputs.warn import warn


def container_of(transformer: Any) -> str:
    """Return what the result of `transform` is to be put in: "default", "pandas" or "polars"."""
    own = getattr(transformer, "_sklearn_output_config", {})
    return own.get("transform", sklearn.get_config()["transform_output"])


def _converted(result: Any, container: str) -> Any:
    """Convert a frame column by column. scikit-learn would give all its columns one dtype."""
    frame = nw.from_native(result, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame) or frame.implementation.name.lower() == container:
        return result
    return frame.to_pandas() if container == "pandas" else frame.to_polars()


def for_set_output(transformer: Any, result: Any) -> Any:
    """Return what scikit-learn can put in the container that was asked for, with its index."""
    container = container_of(transformer)
    if container == "default":
        return result
    if not is_lazy(result):
        return _converted(result, container)
    warn(
        f"The output of transform is set to {container!r}, so the result for Dask input is "
        "computed and held in this process. To keep it lazy, call "
        "set_output(transform='default')."
    )
    has_index = container == "pandas" and isinstance(result, FrameResults)
    return (result.with_index() if has_index else result).compute()
