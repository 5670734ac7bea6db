"""Learns what benign tumours look like, from those alone, and flags the ones that look otherwise."""

from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpusvm

X, y = load_breast_cancer(return_X_y=True)
usual, unseen = train_test_split(X[y == 1], random_state=0)

# nu is about the share of usual rows that may be flagged. A small gamma keeps that true of unseen ones.
detector = make_pipeline(StandardScaler(), gpusvm.OneClassSVM(nu=0.05, gamma=0.01)).fit(usual)

print(f"converged: {bool(detector[-1].converged_)}")
print(f"flagged among unseen benign tumours: {(detector.predict(unseen) == -1).mean():.0%}")
print(f"flagged among malignant ones: {(detector.predict(X[y == 0]) == -1).mean():.0%}")
