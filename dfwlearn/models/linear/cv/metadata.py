"""Shares the metadata of a CV estimator's ``fit`` among the loss, the splitter and the scorer."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import sklearn
from sklearn.base import BaseEstimator
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)


@dataclass
class Routed:
    """The metadata for each consumer."""

    sample_weight: Any
    splitter: dict[str, Any] = field(default_factory=dict)
    scorer: dict[str, Any] = field(default_factory=dict)
    weighs_scores: bool = True
    """Whether the scorer leaves it to the estimator to pass on `sample_weight`."""


def _weight_request(consumer: Any, method: str) -> Any:
    """Return True, False or an alias if `consumer` says whether it wants weights; else None."""
    requests = getattr(get_routing_for_object(consumer), method, None)
    return getattr(requests, "requests", {}).get("sample_weight")


def make_router(estimator: Any) -> MetadataRouter:
    """Return the routes from the estimator's ``fit`` to itself, its splitter and its scorer."""
    router = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    if hasattr(estimator.cv, "split"):
        router.add(
            splitter=estimator.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
    if estimator.scoring is not None:
        requests = copy.deepcopy(get_routing_for_object(get_scorer(estimator.scoring)))
        if hasattr(requests, "score") and _weight_request(requests, "score") is None:
            # A scorer that has not said gets the estimator's weights, as it does without routing.
            requests.score.add_request(param="sample_weight", alias=False)
        router.add(
            scorer=requests, method_mapping=MethodMapping().add(caller="fit", callee="score")
        )
    return router


def route(estimator: Any, sample_weight: Any, groups: Any, params: dict[str, Any]) -> Routed:
    """Share out the arguments of ``fit``, by their requests if metadata routing is enabled."""
    routed = Routed(sample_weight, {} if groups is None else {"groups": groups})
    if groups is not None and (estimator.cv is None or isinstance(estimator.cv, Integral)):
        count = estimator.cv or 5
        raise ValueError(f"groups has no effect with cv={count}; pass GroupKFold({count}) as cv.")
    if not sklearn.get_config()["enable_metadata_routing"]:
        if params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(params)}. To pass them to cv or "
                "scoring, call sklearn.set_config(enable_metadata_routing=True)."
            )
        return routed

    shares = process_routing(estimator, "fit", **params)
    routed.splitter |= shares.get("splitter", {}).get("split", {}) if params else {}
    routed.scorer |= shares.get("scorer", {}).get("score", {}) if params else {}
    wanted = _weight_request(get_scorer(estimator.scoring), "score")
    routed.weighs_scores = wanted is None
    if wanted is True and sample_weight is not None:
        routed.scorer["sample_weight"] = sample_weight
    if _weight_request(BaseEstimator.get_metadata_routing(estimator), "fit") is False:
        routed.sample_weight = None
    return routed
