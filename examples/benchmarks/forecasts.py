"""The recipe of docs/forecasting.md on 148 retail series, one month ahead, beside its rivals."""

import data
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from timing import row

from dfwlearn import TableEncoder, TraceNormGroupedRegressor, TraceNormMultiTaskRegressor

LAGS = *range(1, 14), 24
N_TEST = N_CALIBRATION = 24  # months
COVERAGE = 0.9


def long_table(sales):
    changes = np.log(sales).diff()
    table = pd.DataFrame({f"lag {lag}": changes.shift(lag).stack() for lag in LAGS}).dropna()
    return table.index.to_frame().join(table), changes.stack()[table.index]


def grouped():
    regressor = TraceNormGroupedRegressor(group_column="series", random_state=0)
    return make_pipeline(TableEncoder(passthrough=["series"]), regressor)


def changes_by(model, X, y, end):
    """Return the predicted changes, as a wide table, of a model of the rows before `end`."""
    model.fit(X[X.date < end], y[X.date < end])
    return pd.Series(model.predict(X), X.index).unstack()


def from_levels(sales, end):
    logs = np.log(sales)
    X = pd.concat([logs.shift(lag) for lag in LAGS], axis=1).dropna()
    model = TraceNormMultiTaskRegressor(random_state=0)
    model.fit(X[X.index < end].to_numpy(), logs.loc[X.index[X.index < end]])
    return pd.DataFrame(np.exp(model.predict(X.to_numpy())), X.index, sales.columns)


def main():
    sales = pd.read_csv(data.find("retail.csv.gz"), index_col="date", parse_dates=True)
    sales = sales.rename_axis(columns="series")
    (X, y), dates = long_table(sales), sales.index
    calibration, test = dates[-N_TEST - N_CALIBRATION : -N_TEST], dates[-N_TEST:]
    boosting = make_pipeline(
        TableEncoder(sparse_output=False), HistGradientBoostingRegressor(random_state=0)
    )
    forecasts = {
        "grouped, on differences": sales.shift() * np.exp(changes_by(grouped(), X, y, test[0])),
        "boosting, on differences": sales.shift() * np.exp(changes_by(boosting, X, y, test[0])),
        "last year": sales.shift(12),
        "a wide table of levels": from_levels(sales, test[0]),
    }
    unit = sales[:-N_TEST].diff(12).abs().mean()
    row("forecast", "mean absolute scaled error")
    for name, forecast in forecasts.items():
        row(name, float(((forecast - sales).loc[test].abs().mean() / unit).mean()))

    errors = (y.unstack() - changes_by(grouped(), X, y, calibration[0])).abs()
    scaled = errors / errors[errors.index < calibration[0]].mean()
    held_out = scaled.loc[calibration].to_numpy()
    width = np.quantile(held_out, COVERAGE * (1 + 1 / held_out.size), method="higher")
    row("coverage", float((scaled.loc[test] <= width).to_numpy().mean()))


if __name__ == "__main__":
    main()
