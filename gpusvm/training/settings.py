"""Everything that a user can set about a fit, checked in one place."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpusvm.backends.precision import PRECISIONS
from gpusvm.data.kernel_function import KERNELS, Kernel, KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.files.atomic import PathLike
from gpusvm.model.fitted import Target
from gpusvm.model.formulations import FORMULATIONS, FormParameters, Formulation, Members
from gpusvm.runtime import machine
from gpusvm.runtime.arrays import Array
from gpusvm.solver.monitor import Listener
from gpusvm.solver.options import Options

Rule = tuple[str, Callable[[Any], bool]]


def _number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _are_shares(value: Any) -> bool:
    shares = value if isinstance(value, tuple) else (value,)
    return bool(shares) and all(_number(share) and 0 < share < 1 for share in shares)


def one_of(choices: Collection[Any]) -> Rule:
    return "one of " + ", ".join(map(repr, choices)), lambda value: any(
        value is c or (isinstance(value, str) and value == c) for c in choices
    )


def optional(rule: Rule) -> Rule:
    return f"{rule[0]} or None", lambda value: value is None or rule[1](value)


POSITIVE: Rule = "a positive number", lambda value: _number(value) and value > 0
NOT_NEGATIVE: Rule = "a number that is not negative", lambda value: _number(value) and value >= 0
COUNT: Rule = "a positive whole number", lambda value: isinstance(value, Integral) and int(value) > 0
SWITCH: Rule = "True or False", lambda value: isinstance(value, Integral) and value in (0, 1)

_RULES: dict[str, Rule] = {
    "kernel": (one_of(KERNELS)[0] + ", or a callable", one_of(KERNELS)[1]),
    "degree": (
        "a whole number that is not negative",
        lambda value: isinstance(value, Integral) and 0 <= int(value) < 2**31,
    ),
    "gamma": (
        "'scale', 'auto' or a number that is not negative",
        lambda value: NOT_NEGATIVE[1](value) or one_of(("scale", "auto"))[1](value),
    ),
    "coef0": ("a number", _number),
    "C": ("a positive number, or inf for a hard margin", lambda value: isinstance(value, Real) and float(value) > 0),
    "nu": ("above 0 and at most 1", lambda value: _number(value) and 0 < value <= 1),
    "epsilon": NOT_NEGATIVE,
    "quantile": ("a number between 0 and 1, or a list of them", _are_shares),
    "tol": POSITIVE,
    "shrinking": SWITCH,
    "probability": SWITCH,
    "precision": one_of(PRECISIONS),
    "cache_size": optional(POSITIVE),
    "max_iter": ("a whole number, or -1 for no limit", lambda value: isinstance(value, Integral) and int(value) >= -1),
    "max_time": optional(POSITIVE),
    "n_jobs": optional(("a whole number other than 0", lambda value: isinstance(value, Integral) and value != 0)),
    "max_device_memory": optional(POSITIVE),
    "callback": optional(("a function", callable)),
    "checkpoint": optional(("a path", lambda value: isinstance(value, str | os.PathLike))),
}


def require(name: str, value: Any, rule: Rule) -> None:
    if not rule[1](value):
        raise ValueError(f"The '{name}' parameter must be {rule[0]}. Got {value!r} instead.")


@dataclass(frozen=True)
class Settings(FormParameters):
    """The estimators' parameters, under the same names."""

    form: str = "c_svc"
    kernel: str = "rbf"
    degree: int = 3
    gamma: float | str = "scale"
    coef0: float = 0.0
    tol: float = 1e-3
    shrinking: bool = True
    probability: bool = False
    seed: int = 0
    precision: str = "auto"
    cache_size: float | None = None
    max_iter: int = -1
    max_time: float | None = None
    n_jobs: int | None = None
    device: str | int | None = None
    max_device_memory: float | None = None
    verbose: bool = False
    callback: Listener | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic):  # as from a grid of parameters
                object.__setattr__(self, name, value.item())
        if isinstance(self.quantile, list | tuple | np.ndarray):
            object.__setattr__(self, "quantile", tuple(np.asarray(self.quantile, object).tolist()))
        for name, rule in _RULES.items():
            require(name, getattr(self, name), rule)
        if self.formulation.finds_epsilon or "quantile" in self.formulation.parameters:
            require("C", self.C, POSITIVE)  # it sets the groups' sums, or the share of the rows above the fit

    @property
    def formulation(self) -> Formulation:
        return FORMULATIONS[self.form]

    @property
    def kernel_kind(self) -> Kernel:
        return KERNELS[self.kernel]

    def total(self, weights: Array) -> float:
        """Σβ of each problem."""
        return self.nu * float(weights.sum()) if self.formulation.is_unsupervised else 0.0

    def for_weights(self, weights: Array) -> Settings:
        """A one-class SVM's gradient is no larger than Σβ = νΣw, so below 1 the tolerance shrinks with that."""
        scaled = self.tol * self.total(weights)
        return replace(self, tol=scaled) if 0 < scaled < self.tol else self

    @property
    def unit_bounds(self) -> Array:
        """The bounds on |β| for a row of weight 1: that of a rising variable, and that of a falling one."""
        runs = np.arange(3) if self.formulation.classifies else np.array([0, 2])
        one_of_each = Members(np.arange(2), np.array([1.0, -1.0]), np.ones(2), runs)
        return np.abs(self.formulation.terms(one_of_each, self).bounds[[0, -1]])

    @property
    def is_hard(self) -> bool:
        return self.formulation.has_c and math.isinf(self.C)

    @property
    def options(self) -> Options:
        return Options(
            float(self.tol),
            bool(self.shrinking),
            self.precision,
            None if self.max_iter < 0 else int(self.max_iter),
            machine.cache_bytes(self.cache_size),
        )

    def kernel_function(self, data: Matrix, rows: Array | slice = slice(None)) -> KernelFunction:
        """With gamma='scale' the kernel function depends on the rows that are trained on."""
        if not self.kernel_kind.parameters:
            return KernelFunction(self.kernel)
        if self.gamma == "scale":
            term = self.kernel_kind.term
            scale = data.shape[1] * data.variance(rows) if term.squares else data.usual_distance(term, rows)
            gamma = 1 / scale if scale > 0 else 1.0
        else:
            gamma = 1 / data.shape[1] if self.gamma == "auto" else float(self.gamma)
        return KernelFunction(self.kernel, gamma, float(self.coef0), int(self.degree))


def growth(old_C: float, new_C: float) -> float:
    """Variables on a bound tend to stay on it, so a solution grows with C. A hard margin has no bound."""
    return new_C / old_C if math.isfinite(old_C + new_C) else 1.0


@dataclass(frozen=True)
class Examples:
    """What is known of each row besides its features."""

    y: Array  # the number of its class in `labels`, or its target
    weights: Array  # sample weight times class weight; 0 leaves a row out
    labels: Array | None = None
    feature_name: Callable[[int], str] = str
    targets: tuple[Target, ...] = ()  # if there are many, see training/targets.py
    columns: Examples | None = None  # for the pairs of many targets of classes, those targets

    @property
    def members(self) -> Array:
        """The rows that have weight."""
        return np.flatnonzero(self.weights.any(axis=0) if self.targets else self.weights)


def by_class(rows: Array, examples: Examples) -> Array:
    """The rows in the order of their classes. NumPy sorts 16 bits by radix, which is ten times as fast."""
    return rows[examples.y[rows].astype(np.uint16).argsort(kind="stable")]
