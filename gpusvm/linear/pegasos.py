"""Pegasos (Shalev-Shwartz et al. 2007) with averaging, one class against the rest.

It minimises α/2·‖w‖² + mean hinge loss with the step 1/αt. Unrolled, that is

    wₜ = uₜ/αt,     uₜ = Σ yₛxₛ over the steps s ≤ t at which yₛ·wₛ₋₁·xₛ < 1,

and the average of the wₜ, weighted by t so that the wild first steps fade, is

    2((T + 1)·u − m) / αT(T + 1),     m = Σ s·yₛxₛ over the same steps.

So a step touches only a row's non-zeros, and u, m and T are the whole state.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from gpusvm.data.matrix import HostMatrix, Matrix
from gpusvm.linear.landmarks import LandmarkMap, choose_landmarks, mapper_for
from gpusvm.linear.models import landmark_model, linear_model
from gpusvm.linear.problem import LinearSettings
from gpusvm.linear.rows import FlatRows, add_row, flat_rows, row_dot
from gpusvm.model import Model
from gpusvm.runtime import machine
from gpusvm.runtime.arrays import FLOAT32, FLOAT64, Array
from gpusvm.runtime.jit import compiled
from gpusvm.runtime.threads import current_team
from gpusvm.training import diagnosis
from gpusvm.training.settings import Examples

_ENTRIES_PER_TILE = 1 << 22


@dataclass
class Pegasos:
    labels: Array
    landmark_map: LandmarkMap | None
    sums: Array  # [u or m, problem, feature]
    steps: int = 0
    passes: int = 0

    @classmethod
    def begin(cls, data: Matrix, examples: Examples, settings: LinearSettings) -> Pegasos:
        """The landmarks, and gamma='scale', come from these first rows."""
        assert examples.labels is not None
        kernel, landmark_map = settings.kernel_function(data), None
        diagnosis.require_solvable(data, kernel, examples, settings)
        if kernel.name != "linear":
            landmark_map = choose_landmarks(data, np.arange(data.shape[0]), settings.n_components, kernel, settings)[0]
        k, width = len(examples.labels), data.shape[1] if landmark_map is None else landmark_map.whitening.shape[1]
        if 16 * k * width > machine.memory_bytes():
            raise MemoryError(
                f"the online solver keeps two weights for each of {width:,} features: number the features densely"
            )
        return cls(examples.labels, landmark_map, np.zeros((2, k if k > 2 else 1, width + 1)))

    @classmethod
    def resume(cls, model: Model) -> Pegasos:
        state = model.state or {}
        assert model.labels is not None
        landmark_map, width = None, model.n_features
        if "whitening" in state:
            precision = FLOAT32 if state["itemsize"][0] == 4 else FLOAT64
            landmark_map = LandmarkMap(model.kernel, HostMatrix(model.vectors), state["whitening"], precision)
            width = state["whitening"].shape[1]
        if "sums" not in state or state["sums"].shape != (2, len(model.intercepts), width + 1):
            raise ValueError("this model does not hold the state of an online fit")
        return cls(model.labels, landmark_map, state["sums"].astype(np.float64), *state["counts"].tolist())

    def learn(self, data: Matrix, examples: Examples, order: Array, alpha: float, settings: LinearSettings) -> int:
        """One step for each of these rows. Returns how many of the steps met a margin violation."""
        violations: list[int] = []
        length = data.mean_row_length if self.landmark_map is None else self.sums.shape[2]
        order, step = order[examples.weights[order] > 0], 1 + int(_ENTRIES_PER_TILE / (length + 1))
        with ExitStack() as stack:
            mapper = self.landmark_map and stack.enter_context(mapper_for(self.landmark_map, settings))
            for first in range(0, len(order), step):
                rows = order[first : first + step]
                tile = (
                    HostMatrix(mapper.mapped(data, rows), sparse=False)
                    if mapper
                    else HostMatrix(data.take(rows), renumber=False)
                )
                self._step_on(
                    flat_rows(tile, settings.constant), examples.y[rows], examples.weights[rows], alpha, violations
                )
        return sum(violations)

    def _step_on(self, x: FlatRows, y: Array, weights: Array, alpha: float, violations: list[int]) -> None:
        def step_problem(p: int) -> None:
            pulls = np.where(y == (p if len(self.labels) > 2 else 1), weights, -weights)
            violations.append(_steps(x, pulls, alpha, self.steps, self.sums[0, p], self.sums[1, p]))

        current_team().for_each(step_problem, range(self.sums.shape[1]))
        self.steps += len(y)

    def model(self, alpha: float, settings: LinearSettings) -> Model:
        (u, m), count = self.sums, max(1, self.steps)
        w = 2 * ((count + 1) * u - m) / (alpha * count * (count + 1))
        if not np.isfinite(w).all():
            raise ValueError("the weights overflow float64: scale the data")
        state, intercepts = (
            {"sums": self.sums, "counts": np.array([self.steps, self.passes])},
            w[:, -1] * settings.constant,
        )
        if self.landmark_map is None:
            return linear_model(np.ascontiguousarray(w[:, :-1]), intercepts, self.labels, settings, state=state)
        state |= {"whitening": self.landmark_map.whitening, "itemsize": np.array([self.landmark_map.width.itemsize])}
        return landmark_model(self.landmark_map, w[:, :-1], intercepts, self.labels, settings, state=state)


@compiled
def _steps(x: FlatRows, pulls: Array, alpha: float, done: int, u: Array, m: Array) -> int:
    """A row's pull is its weight, signed by its class."""
    violations = 0
    for row in range(len(pulls)):
        if row_dot(x, row, u) * (1 if pulls[row] > 0 else -1) <= alpha * (done + row):
            add_row(x, row, pulls[row], u)
            add_row(x, row, pulls[row] * (done + row + 1), m)
            violations += 1
    return violations
