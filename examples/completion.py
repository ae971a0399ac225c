"""Hide 40% of the pixels of scikit-learn's digits, and fill them in, also in unseen images."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV

from dfwlearn import TraceNormMatrixCompletion

X = load_digits().data / 16
hidden = np.random.default_rng(0).random(X.shape) < 0.4
gappy, train, test = np.where(hidden, np.nan, X), slice(1200), slice(1200, None)

model = TraceNormMatrixCompletion(offsets="columns", random_state=0)
search = GridSearchCV(model, {"mu": [30, 100, 200]}, cv=3).fit(gappy[train])
print(f"Best mu = {search.best_params_['mu']}, rank {search.best_estimator_.rank_}.")
for name, imputer in [("low rank", search), ("column means", SimpleImputer().fit(gappy[train]))]:
    errors = (imputer.transform(gappy[test]) - X[test])[hidden[test]]
    print(f"Error in the hidden pixels of new images, {name}: {np.sqrt(np.mean(errors**2)):.3f}")
