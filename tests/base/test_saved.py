"""Models saved by each release still open whole.

A file of `saved/` holds X, y, and pairs of a model that was fitted on them and what it answered.
`saved/save.py` writes one.
"""

import io
import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from everyone import KINDS, answer, is_binary, make
from sklearn.base import clone

import dfwlearn
from dfwlearn.base.estimator import FORMAT

FILES = sorted((Path(__file__).parents[1] / "saved").glob("*.pickle"))
NAMES = {"target_names_in_", "row_ids_", "column_ids_", "_feature_labels", "_target_labels"}
"""What a fit of arrays does not have."""
OPTIONAL = {"_fingerprint", "_sums"}
"""What only some fits leave, and formats 1 and 2 never do."""


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] in ("numpy", "builtins") or module == "dfwlearn", module
        return super().find_class(module, name)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_saved_models_answer_as_they_did(path):
    X, y, saved = PublicOnly(io.BytesIO(path.read_bytes())).load()
    for model, answers in saved:
        for method, expected in answers.items():
            arguments = ("user 1", [0, 10, 5]) if method == "predict_entries" else (X,)
            np.testing.assert_allclose(getattr(model, method)(*arguments), expected, atol=1e-9)
        assert not hasattr(model, "tol") or len(model.history_["gap"]) == model.n_iter_
        labels = (
            y > 0
            if is_binary(type(model))
            else np.eye(3)[y]
            if vars(model).get("_multilabel")
            else y
        )
        fresh = PublicOnly(io.BytesIO(pickle.dumps(clone(model).fit(X, labels)))).load()
        assert vars(fresh).keys() - OPTIONAL == vars(model).keys() - NAMES - OPTIONAL


def test_every_estimator_is_saved_in_the_current_format():
    files = [path for path in FILES if path.name.startswith(f"format-{FORMAT}")]
    models = [model for path in files for model, _ in pickle.loads(path.read_bytes())[2]]
    assert {name for model in models for name in vars(model)} >= NAMES | OPTIONAL
    saved = {type(model).__name__ for model in models}
    assert saved == {name for name in dfwlearn.__all__ if hasattr(getattr(dfwlearn, name), "fit")}


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("dfwlearn.base.estimator.FORMAT", FORMAT + 1)
        newer = pickle.dumps(dfwlearn.TraceNormMultiTaskRegressor())
    with pytest.raises(ValueError, match="Upgrade dfwlearn"):
        pickle.loads(newer)


@pytest.mark.parametrize("protocol", range(2, pickle.HIGHEST_PROTOCOL + 1))
def test_no_pickle_names_a_file_of_the_package(protocol, tmp_path):
    model = dfwlearn.FrankWolfeLasso(1).fit(np.eye(3), [1, 2, 3])
    joblib.dump(model, tmp_path / "saved", protocol=protocol)
    for saved in (pickle.dumps(model, protocol), (tmp_path / "saved").read_bytes()):
        assert b"dfwlearn.models" not in saved
        np.testing.assert_array_equal(joblib.load(io.BytesIO(saved)).coef_, model.coef_)


def test_a_model_of_format_1_gains_the_later_parameters_at_their_defaults():
    for model, _ in pickle.loads(FILES[0].read_bytes())[2]:
        parameters = model.get_params()
        assert not parameters.get("standardize")
        assert not parameters.get("standardize_targets")
        assert parameters.get("clip") is None
        assert parameters.get("loss", "squared_error") == "squared_error"
        assert parameters.get("unlisted", "missing") == "missing"
        assert np.isnan(model.history_["passes"]).tolist() == [True] * model.n_iter_
        assert parameters.keys() == type(model)().get_params().keys()


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_joblib_hashes_by_value(kind):
    X, y = np.random.default_rng(0).integers(4, size=(30, 3)) / 2, np.arange(30) % 2
    model = make(kind)
    from_file = kind(**json.loads(json.dumps(model.get_params())))
    assert joblib.hash(from_file) == joblib.hash(model)
    assert joblib.hash(from_file.set_params(tol=0.1)) != joblib.hash(model)
    assert joblib.hash(pickle.loads(pickle.dumps(model.fit(X, y)))) == joblib.hash(model)


@pytest.mark.parametrize("path", FILES[:2], ids=lambda path: path.name)
def test_a_model_from_before_format_3_checks_no_numbered_columns(path):
    X, _, saved = pickle.loads(path.read_bytes())
    for model, _ in saved:
        numbered = pd.DataFrame(X, columns=np.arange(X.shape[1])[::-1])
        if not hasattr(model, "column_ids_"):
            np.testing.assert_allclose(answer(model, numbered), answer(model, X), atol=1e-12)
