"""A long fit that shows its progress, and survives Ctrl-C or a crash: run it again, and it goes on.

python examples/large_fit.py [ROWS]
"""

import sys

import numpy as np

import gpusvm

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
random = np.random.default_rng(0)
X = random.normal(size=(rows, 10))
y = X[:, 0] * X[:, 1] + X[:, 2] + 0.3 * random.normal(size=rows) > 0

model = gpusvm.SVC(verbose=True, checkpoint="large_fit.checkpoint").fit(X, y)  # the file goes once it has converged
gpusvm.save(model, "large_fit.model")

print(f"{len(model.support_):,} support vectors, converged: {bool(model.converged_)}")
print(f"the objective, {model.objective_[0]:,.1f}, is within {model.duality_gap_[0]:.2g} of the best")
