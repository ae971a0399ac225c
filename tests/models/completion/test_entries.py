"""Completion from a table of ids and values, against the matrix that pandas pivots it into."""

import copy
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from clusters import eventually, held
from expected import unknown_ids
from numpy.testing import assert_allclose, assert_array_equal

from dfwlearn import TraceNormMatrixCompletion


def make_table(seed=0):
    """Return ratings in no order, whose users are strings and whose items are large numbers."""
    rng = np.random.default_rng(seed)
    truth = 3 + rng.standard_normal((30, 2)) @ rng.standard_normal((2, 12))
    truth += rng.standard_normal((30, 1)) + rng.standard_normal(12)
    i, j = np.divmod(rng.permutation(truth.size)[:220], 12)
    users = [f"user {number}" for number in i]
    return pd.DataFrame({"user": users, "item": 2**60 - j, "stars": truth[i, j]})


def new(**options):
    return TraceNormMatrixCompletion(**{"mu": 12, "tol": 1e-8, "random_state": 0} | options)


def columns(table):
    return table["user"], table["item"], table["stars"]


def pivot(table):
    return table.pivot_table("stars", "user", "item", "mean")


def whole(model):
    if hasattr(model, "row_ids_"):
        return model.predict_entries(model.row_ids_[:, None], model.column_ids_)
    return model.predict_entries(*np.ogrid[: len(model.loadings_), : model.n_features_in_])


def assert_fits(model, table):
    matrix = pivot(table)
    assert model.row_ids_.tolist() == matrix.index.tolist()
    assert model.column_ids_.tolist() == matrix.columns.tolist()
    assert_allclose(whole(model), whole(new().fit(matrix.to_numpy())), atol=2e-3)


TABLE = make_table()
FORMS = {
    "pandas": columns,
    "categories": lambda t: columns(t.astype({"user": "category", "item": "Int64"})),
    "lists": lambda t: [column.tolist() for column in columns(t)],
    "numpy": lambda t: (t.user.to_numpy(str), t.item.to_numpy(), t.stars.to_numpy()),
    "polars": lambda t: columns(pl.from_pandas(t)),
    "arrow": lambda t: columns(pa.Table.from_pandas(t)),
    "dask": lambda t: columns(dd.from_pandas(t, npartitions=3)),
    "mixed": lambda t: (t.user, da.from_array(t.item.to_numpy(), 50), dd.from_pandas(t, 3).stars),
}


@pytest.fixture(scope="module")
def model():
    return new().fit_entries(*columns(TABLE))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_columns_gives_the_pivoted_matrix(form, model, unmerged):
    table = TABLE.copy()
    with warnings.catch_warnings(action="error", category=UserWarning):
        fitted = new().fit_entries(*form(table))
    assert_fits(fitted, TABLE)
    expected = model.predict_entries(TABLE.user, TABLE.item)
    assert_allclose(fitted.predict_entries(*form(table)[:2]), expected, atol=2e-3)
    assert table.equals(TABLE)


def with_repeats():
    return pd.concat([TABLE, TABLE[:7].assign(stars=0.0), TABLE[:2]], ignore_index=True)


def test_repeated_pairs_are_averaged_with_a_warning():
    with pytest.warns(UserWarning, match="9 of 229 entries repeat") as caught:
        assert_fits(new().fit_entries(*columns(with_repeats())), with_repeats())
    assert caught[0].filename == __file__


def test_dask_columns_are_read_once_and_together(scheduler, unmerged, tmp_path):
    def reordered(part):  # differently on each call, and leaves a trace
        (tmp_path / str(np.random.default_rng().random())).touch()
        return part.sample(frac=1, random_state=np.random.default_rng())

    table = with_repeats()  # whose repeats are in another partition
    lazy = dd.from_pandas(table, npartitions=4)
    lazy = lazy.map_partitions(reordered, meta=lazy._meta)
    with pytest.warns(UserWarning, match="9 of 229 entries repeat"):
        fitted = new(tol=1e-6 if scheduler else 1e-8).fit_entries(*columns(lazy))
    assert len(list(tmp_path.iterdir())) == 4
    found = fitted.predict_entries(lazy.user, lazy.item)
    assert scheduler is None or eventually(lambda: not held(scheduler))
    with dask.config.set(scheduler="threads"):
        assert_fits(fitted, table)
    assert_allclose(np.sort(found), np.sort(fitted.predict_entries(table.user, table.item)))


def test_an_empty_partition_a_gap_and_a_stored_zero(unmerged):
    table = TABLE.assign(stars=TABLE.stars.mask(TABLE.index == 100).mask(TABLE.index == 101, 0))
    lazy = dd.from_pandas(table.assign(number=table.index), npartitions=4)
    assert_fits(new().fit_entries(*columns(lazy[lazy.number >= 60])), table[60:])


def test_single_precision_is_kept():
    fitted = new(tol=1e-3).fit_entries(*columns(TABLE.astype({"stars": "float32"})))
    assert whole(fitted).dtype == np.float32


@unknown_ids
def test_an_unknown_id_gets_the_offsets_alone(model):
    user, item = model.row_ids_[3], model.column_ids_[5]
    found = model.predict_entries([user, "zoe", "abe"], [7, item, 7])
    offsets = np.array([model.row_offsets_[3], model.column_offsets_[5], 0])
    assert_allclose(found, model.intercept_ + offsets)
    assert model.predict_entries("zoe", item) == found[1]
    assert model.predict_entries(user, item) == pytest.approx(whole(model)[3, 5])
    assert model.predict_entries([], []).shape == (0,)


def test_ids_of_several_types_stay_apart_unless_they_mean_the_same():
    with pytest.warns(UserWarning, match="several types"):
        fitted = new().fit_entries([1, "a", "1", "a"], [0.5, 0.5, 2, 2], [1, 5, 2, 6])
    assert fitted.row_ids_.tolist() == [1, "a"]
    assert_allclose(fitted.predict_entries([1, "1", "a"], 2), [2, 2, 6], atol=1e-3)


@pytest.mark.parametrize("standardize", [False, True])
@unknown_ids
def test_recommendations_are_the_best_estimates_that_are_left(standardize):
    model = new(standardize=standardize).fit_entries(*columns(TABLE))
    seen = pd.concat([TABLE[::3], TABLE[:9], pd.DataFrame({"user": "zoe", "item": [2**60, 7]})])
    users = ["user 7", "zoe", "user 12", "user 7", "abe"]
    found = model.recommend(users, 4, exclude=(seen.user, seen.item))
    for user, items in zip(users, found.tolist(), strict=True):
        left = set(TABLE.item) - set(seen.item[seen.user == user])
        assert items == sorted(left, key=lambda item: -model.predict_entries(user, item))[:4]
    assert_array_equal(model.recommend("abe", 4), found[-1])
    assert model.recommend([], 4).shape == (0, 4)
    assert model.predict_entries("abe", 7) == pytest.approx(TABLE.stars.mean(), abs=0.3)


def test_after_a_plain_fit_rows_and_columns_are_positions(model):
    plain = copy.deepcopy(model).fit(pivot(TABLE).to_numpy())
    assert not hasattr(plain, "row_ids_")
    best = np.argsort(-whole(plain))
    assert_array_equal(plain.recommend(range(30)), best[:, :10])
    assert_array_equal(plain.recommend([4], 2, exclude=(4, best[4, :3])), best[[4], 3:5])
    with pytest.raises(ValueError, match="rows 0 to 29"):
        plain.recommend([30])


def test_clip_bounds_the_estimates_but_not_the_observed_entries_or_the_order(model):
    clipped = copy.copy(model).set_params(clip=(2, 4))
    X = pivot(TABLE).to_numpy()
    assert_array_equal(whole(clipped), whole(model).clip(2, 4))
    assert_array_equal(
        clipped.transform(X), np.where(np.isnan(X), model.transform(X).clip(2, 4), X)
    )
    assert_array_equal(clipped.recommend(model.row_ids_), model.recommend(model.row_ids_))
    assert_array_equal(whole(clipped.set_params(clip=(None, 4))), whole(model).clip(None, 4))
    assert clipped.set_params(clip=(3, 3)).score(X) == pytest.approx(
        -np.sqrt(np.nanmean((X - 3) ** 2))
    )


@pytest.mark.parametrize("clip", [5, (5, 1), (1, np.nan), (1, 2, 3), ("1", "5"), (np.inf, None)])
def test_a_bad_clip_is_refused_before_and_after_the_fit(clip, model):
    with pytest.raises(ValueError, match="'clip' parameter"):
        new(clip=clip).fit_entries(*columns(TABLE))
    with pytest.raises(ValueError, match="'clip' parameter"):
        whole(copy.copy(model).set_params(clip=clip))


def test_a_frame_to_transform_must_have_the_columns_of_the_ids():
    table = TABLE.astype({"item": str})
    model, matrix = new().fit_entries(*columns(table)), pivot(table)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(model.transform(matrix), model.transform(matrix.to_numpy()))
    with pytest.raises(ValueError, match="column_ids_, in their order"):
        model.transform(matrix.iloc[:, ::-1])


def test_a_warm_start_follows_the_ids(model):
    # The first user is new, so every row moves, but the answer hardly does.
    extra = pd.DataFrame({"user": ["abe"], "item": [5], "stars": [3.0]})
    table = pd.concat([TABLE, extra], ignore_index=True)
    warm = copy.copy(model).set_params(warm_start=True, solver="vanilla", max_iter=1, tol=0)
    warm.fit_entries(*columns(table))
    assert_allclose(whole(warm)[1:, 1:], whole(model), atol=0.2)
    for other in (table[table.user > "user 2"], TABLE.assign(user=TABLE.user + "!")):
        warm = copy.copy(model).set_params(warm_start=True)
        assert_fits(warm.fit_entries(*columns(other)), other)


def test_a_warm_start_does_not_take_ids_for_positions(model):
    matrix = pivot(TABLE).to_numpy()
    with pytest.raises(ValueError, match="model of fit_entries on with fit,"):
        copy.copy(model).set_params(warm_start=True).fit(matrix)
    with pytest.raises(ValueError, match="model of fit on with fit_entries"):
        new(warm_start=True).fit(matrix).fit_entries(*columns(TABLE))


GAP = TABLE.index == 150


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (columns(TABLE.assign(user=TABLE.user.mask(GAP))), "rows has a missing id"),
        (FORMS["dask"](TABLE.assign(user=TABLE.user.mask(GAP))), "rows has a missing id"),
        (columns(TABLE.assign(item=TABLE.item.astype("Int64").mask(GAP))), "cols has a missing"),
        ((["a", np.nan], [1, 2], [1, 2]), "rows has a missing id"),
        (([1, 2], [1, None], [1, 2]), "cols has a missing id"),
        (([1, 2], [1, 2], [1, np.inf]), "values contains infinity"),
        (([1, 2], [1, 2], [np.nan, np.nan]), "no observed entry"),
        (([], [], []), "no observed entry"),
        (([1, 2], [1, 2], ["good", "bad"]), "values is not numeric"),
        (([1, 2, 3], [1, 2], [1, 2]), "rows has 3 rows, cols has 2"),
        (([{}, {}], [1, 2], [1, 2]), "a string or a number"),
        ((TABLE[["user", "item"]], TABLE.item, TABLE.stars), "rows must be one column"),
        ((TABLE.user, TABLE.item, TABLE[["item", "stars"]]), "values must be one column"),
    ],
)
def test_bad_columns_are_refused_and_change_nothing(arguments, message, model):
    fitted = copy.copy(model)
    with pytest.raises(ValueError, match=message):
        fitted.fit_entries(*arguments)
    assert fitted.row_ids_ is model.row_ids_


def test_columns_in_different_orders_are_warned_of():
    with pytest.warns(UserWarning, match="same index labels in different orders"):
        new(tol=1e-2).fit_entries(TABLE.user, TABLE.item, TABLE.stars[::-1])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.predict_entries([None], [7]), "rows has a missing id"),
        (lambda m: m.predict_entries([3], [7]), "such as 3, but those of the fit are like 'user"),
        (lambda m: m.predict_entries(["abe"], ["7"]), "cols has ids such as '7'"),
        (lambda m: m.predict_entries(["a", "b"], [1, 2, 3]), "rows has shape"),
        (lambda m: m.recommend(["abe"], 13), "n must be an integer from 1 to 12"),
        (lambda m: m.recommend(["abe"], exclude=TABLE), "exclude must be None or a pair"),
    ],
)
def test_bad_questions_are_refused(ask, message, model):
    with pytest.raises(ValueError, match=message):
        ask(model)
