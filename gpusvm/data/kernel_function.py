"""The kernel functions K(x, z), and what can be told about them from the norms alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpusvm.runtime.arrays import Array

# In LIBSVM's order: the position is the code that `-t` and the compiled loops use.
KERNEL_NAMES = ("linear", "poly", "rbf", "sigmoid", "precomputed")
LINEAR, POLY, RBF, SIGMOID, PRECOMPUTED = range(5)


@dataclass(frozen=True)
class KernelFunction:
    """x·z, (γ x·z + coef0)^degree, exp(−γ‖x − z‖²), tanh(γ x·z + coef0), or a matrix of the user's."""

    name: str
    gamma: float = 0.0
    coef0: float = 0.0
    degree: int = 3

    @property
    def code(self) -> int:
        return KERNEL_NAMES.index(self.name)

    @property
    def parameters(self) -> dict[str, float]:
        """Those that this kernel function uses, in LIBSVM's order."""
        used = {"poly": ("degree", "gamma", "coef0"), "rbf": ("gamma",), "sigmoid": ("gamma", "coef0")}
        return {name: getattr(self, name) for name in used.get(self.name, ())}

    @property
    def may_be_indefinite(self) -> bool:
        return self.name == "sigmoid" or (self.name == "poly" and self.coef0 < 0 and self.degree > 1)

    def magnitudes(self, square_norms: Array) -> Array:
        """For each row, the size of the kernel entries that it takes part in."""
        if self.name == "linear":
            return square_norms
        if self.name == "poly":
            with np.errstate(over="ignore"):
                return (self.gamma * square_norms + abs(self.coef0)) ** self.degree
        return np.ones(len(square_norms))
