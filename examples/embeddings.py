"""Many classes of embeddings, with probabilities. Put your encoder's output in place of the generated rows."""

import numpy as np
from sklearn.metrics import top_k_accuracy_score
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import normalize

import gpusvm

random = np.random.default_rng(0)
intents = np.arange(6000) % 60
embeddings = random.normal(size=(60, 384))[intents] + 4.5 * random.normal(size=(6000, 384))
X, X_test, y, y_test = train_test_split(normalize(embeddings), intents, stratify=intents, random_state=0)

# Rows of unit length lie at most 2 apart, so gamma = 1 is a good first guess for any encoder.
model = gpusvm.SVC(C=10, gamma=1, probability=True, random_state=0).fit(X, y)

print(f"{len(model.converged_):,} pairs of classes, converged: {bool(model.converged_)}")
print(f"test accuracy: {model.score(X_test, y_test):.3f}")
print(f"among the three likeliest: {top_k_accuracy_score(y_test, model.predict_proba(X_test), k=3):.3f}")
