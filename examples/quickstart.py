"""First steps: many classes with few rows each, and then real images as Dask arrays."""

import dask.array as da
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from dfwlearn import TraceNormMultinomialClassifier, TraceNormMultinomialClassifierCV
from dfwlearn.datasets import make_low_rank_classification

X, y = make_low_rank_classification(7000, 100, 100, rank=10, random_state=0)
train, test = slice(2000), slice(2000, None)
print(f"1. Generated data: {len(set(y))} classes that depend on 10 directions among 100 features.")
print("   There are 2,000 rows to learn from, and 5,000 to test on.\n")

# To be generous to the baseline, its penalty is the best of four on the test rows themselves.
baselines = [LogisticRegression(C=C, max_iter=1000) for C in (0.1, 1, 10, 100)]
baseline = max(peer.fit(X[train], y[train]).score(X[test], y[test]) for peer in baselines)
model = TraceNormMultinomialClassifier(random_state=0).fit(X[train], y[train])
print(f"   LogisticRegression, at its best C   {baseline:.1%} correct")
print(f"   dfwlearn, with nothing tuned        {model.score(X[test], y[test]):.1%} correct\n")
loss = model.history_["objective"][-1]
print(f"   It chose mu = {model.mu_:.0f}, the bound on its weights, from the training rows.")
print(f"   Its loss, {loss:.1f}, is certified to be within {model.gap_:.2g} of the least possible.")

print("\n2. Real data: handwritten digits as Dask arrays, with mu chosen by cross-validation.")
print("   With a distributed.Client open, the same lines run on its cluster.\n")
X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X / 16, y, stratify=y, random_state=0)

model = TraceNormMultinomialClassifierCV([1, 10, 30, 100, 300, 1000], cv=3, random_state=0)
model.fit(da.from_array(X_train, chunks=(450, 64)), y_train)
print("       mu   cross-validated accuracy")
for mu, score in zip(model.mus_, model.cv_scores_.mean(axis=1), strict=True):
    print(f"   {mu:6g}   {score:.1%}{'   <- best' if mu == model.mu_ else ''}")
print(f"\n   Test accuracy: {model.score(X_test, y_test):.1%}")
