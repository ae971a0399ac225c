"""First steps on scikit-learn's bundled digits: choose mu, read the model, fit on Dask arrays."""

import dask.array as da
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler

from dfwlearn import TraceNormMultinomialClassifier, TraceNormMultiTaskRegressor

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)

print("1. Classify digits. mu bounds the trace norm of the weights, and so their rank.\n")
classifier = TraceNormMultinomialClassifier(random_state=0)
pipeline = Pipeline([("scale", MaxAbsScaler()), ("model", classifier)])
search = GridSearchCV(pipeline, {"model__mu": [1, 3, 10, 30, 100]}, cv=3).fit(X_train, y_train)
print("       mu   cross-validated accuracy")
results = search.cv_results_
for mu, score in zip(results["param_model__mu"], results["mean_test_score"], strict=True):
    print(f"   {mu:6g}   {score:.1%}")
best = search.best_estimator_["model"]
print(f"\n   Best mu = {best.mu_:g}: rank {best.rank_}, found in {best.n_iter_} epochs.")
print(f"   The loss is {best.history_['objective'][-1]:.2f}, and certified to be within")
print(f"   {best.gap_:.2g} of its least value. Test accuracy: {search.score(X_test, y_test):.1%}.")

print("\n2. Predict the 32 pixels of a digit's lower half from its upper half, on Dask arrays.")
print("   With a distributed.Client open, the same lines run on its cluster.\n")
pixels = da.from_array(X_train / 16, chunks=(300, 64))
upper, lower = X_test[:, :32] / 16, X_test[:, 32:] / 16
print("       mu   rank   test error (root mean square)")
for mu in [0.3, 1, 3, 10]:
    model = TraceNormMultiTaskRegressor(mu, random_state=0).fit(pixels[:, :32], pixels[:, 32:])
    lazy = model.predict(da.from_array(upper, chunks=(150, 32)))  # Dask in, lazy Dask out
    print(f"   {mu:6g}   {model.rank_:4d}   {np.sqrt(np.mean((lazy.compute() - lower) ** 2)):.3f}")
