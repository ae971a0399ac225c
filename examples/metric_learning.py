"""Learn a distance for nearest neighbours, on wines whose 13 features have 30 of noise added."""

import numpy as np
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dfwlearn import TraceNormMetricLearner

X, y = load_wine(return_X_y=True)
X = np.hstack([X, np.random.default_rng(0).standard_normal((len(X), 30))])

for name, metric in [("Euclidean", "passthrough"), ("Learned", TraceNormMetricLearner())]:
    pipeline = make_pipeline(StandardScaler(), metric, KNeighborsClassifier(3))
    print(f"{name} distance: accuracy {cross_val_score(pipeline, X, y).mean():.1%}")
