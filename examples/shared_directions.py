"""Draw the README's picture: what ridge regression and the trace norm recover from few rows.

python examples/shared_directions.py docs/figures/shared-directions.png
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score

from dfwlearn import TraceNormMultiTaskRegressor

FEATURES, TARGETS, RANK = 80, 120, 3
TRAINING_ROWS, TEST_ROWS = 200, 5000
NOISE = 12.0


def waves(length):
    """Return smooth columns, so that the eye can see the structure. Neither model uses that."""
    return np.cos(np.pi * np.outer(np.linspace(0, 1, length), np.arange(2, 2 + RANK)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Draw true and estimated weights side by side.")
    parser.add_argument("picture", help="the file to write")
    picture = parser.parse_args().picture

    rng = np.random.default_rng(0)
    truth = waves(FEATURES) @ waves(TARGETS)[:, ::-1].T
    X = rng.standard_normal((TRAINING_ROWS + TEST_ROWS, FEATURES))
    Y = X @ truth + NOISE * rng.standard_normal((len(X), TARGETS))
    train, test = slice(TRAINING_ROWS), slice(TRAINING_ROWS, None)

    ceiling = r2_score(Y[test], X[test] @ truth)
    panels = {f"The true weights\nR² on new rows: {ceiling:.2f}": truth}
    for name, model in {
        "scikit-learn's RidgeCV": RidgeCV(np.logspace(-2, 5, 50)),
        "dfwlearn, with no arguments": TraceNormMultiTaskRegressor(random_state=0),
    }.items():
        score = model.fit(X[train], Y[train]).score(X[test], Y[test])
        panels[f"{name}\nR² on new rows: {score:.2f}"] = model.coef_.T
        print(f"{name}: R2 on new rows {score:.2f}")

    figure, axes = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
    for ax, (title, weights) in zip(axes, panels.items(), strict=True):
        ax.imshow(weights, cmap="RdBu_r", vmin=-2, vmax=2, interpolation="nearest")
        ax.set(title=title, xlabel=f"{TARGETS} targets", xticks=[], yticks=[])
    axes[0].set_ylabel(f"{FEATURES} features")
    figure.savefig(picture, dpi=130)
