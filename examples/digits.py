"""Trains on the handwritten digits that come with scikit-learn, and prints the certificate."""

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import gpusvm

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
model = gpusvm.SVC(C=10).fit(X, y)

print(f"backend: {gpusvm.BACKEND}")
print(f"test accuracy: {model.score(X_test, y_test):.4f}, with {len(model.support_)} support vectors")
print(f"converged: {model.converged_.all()}, largest KKT violation: {model.kkt_violation_.max():.2g}")
