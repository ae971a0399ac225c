"""A small raw table, with a column of each kind."""

import numpy as np
import pandas as pd


def raw_table(n=400, seed=0):
    rng = np.random.default_rng(seed)

    def with_gaps(values):
        return pd.Series(values).mask(rng.random(n) < 0.1)

    shops = rng.choice(["north", "south", "east", "rare"], n, p=[0.4, 0.3, 0.295, 0.005])
    hours = pd.to_timedelta(rng.integers(9000, size=n), "h")
    return pd.DataFrame(
        {
            "price": with_gaps(rng.gamma(3, 2, n)),
            "units": rng.integers(20, size=n),
            "shop": with_gaps(shops),
            "colour": pd.Categorical(rng.choice(["red", "blue"], n)),
            "on_offer": rng.random(n) < 0.3,
            "code": rng.integers(4, size=n),
            "day": with_gaps(pd.Timestamp("2023-01-01") + hours),
        }
    )


def targets_of(table):
    shared = table.price.fillna(0) / 3 + 2 * (table.shop == "north") + (table.code == 2)
    return pd.DataFrame(
        {"a": shared + 1.0 * (table.day.dt.day_of_week > 4), "b": 1.0 * table.on_offer - shared}
    )
