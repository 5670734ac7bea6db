"""The interior-point method as a method of the solver, where K ≈ LLᵀ has a low rank.

With the linear kernel, L is the data itself. Otherwise it is a pivoted Cholesky factor, and a small sample of rows
shows beforehand whether its rank is in reach. A factor that is only close to K does not help, since nearly all pair
steps remain. So it is taken until the rest cannot move v by more than a small part of tol.
"""

from __future__ import annotations

import numpy as np

from gpusvm import thresholds
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.blas import serial_blas
from gpusvm.runtime.forks import cached_property
from gpusvm.runtime.outcome import Outcome
from gpusvm.solver import verifier, work
from gpusvm.solver.factor import Factor, cholesky_factor, largest_rank, movable_variables, sampled_rank
from gpusvm.solver.methods import Method
from gpusvm.solver.methods.interior_point import InteriorPoint
from gpusvm.solver.state import Budget, State

_FIRST_SAMPLE = 64  # rows; each further sample has half as many again
_RANK_IN_A_SAMPLE = 0.7  # of its rows: rare rows add to the rank, so a sample must leave room for them
_NEGLIGIBLE = 0.1  # of tol, by which the part of K that the factor leaves out may move v


class LowRank(Method):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._n_rows = state.sizes // (1 + state.problems.shared_rows)
        self._least_rank = np.zeros(len(state.sizes))  # infinite once the method has run
        self._sampled_ranks: dict[int, int] = {}

    def cost(self, which: Array) -> Array:
        state = self.state
        data = state.gram.data
        if not (state.allows_float64_methods and state.work[which].any() | state.problems.outcomes[which].any()):
            return np.full(len(which), np.inf)
        if state.gram.kernel.kind.has_features:  # this helps even against rounding, since w loses less than K does
            length = data.mean_row_length if data.is_sparse else None
            costs = work.interior_point(state.sizes[which], self._n_rows[which], data.n_columns, length)
            return np.where((24 * data.n_columns**2 <= state.memory) & (self._least_rank[which] == 0), costs, np.inf)
        ranks = np.maximum(self._least_rank[which], self._rank_within_reach(which))
        applies = (ranks <= self._most_rank(which)) & (state.problems.outcomes[which] != Outcome.ROUNDING)
        return np.where(applies, work.interior_point(state.sizes[which], self._n_rows[which], ranks), np.inf)

    def _most_rank(self, which: Array) -> Array:
        return np.minimum(self._n_rows[which] // 2, largest_rank(self._n_rows[which], self.state.memory))

    def _rank_within_reach(self, which: Array) -> float:
        """Sample more rows as the pair steps' work grows. Returns infinity while no sample has shown a low rank."""
        state = self.state
        has_stalled = (state.problems.outcomes[which] == Outcome.STALLED).any()
        spent = np.inf if has_stalled else state.work[which].max()
        size = _FIRST_SAMPLE
        while size // 2 <= self._most_rank(which).max():
            least_cost = work.interior_point(state.sizes[which].min(), self._n_rows[which].min(), size // 2)
            if least_cost > thresholds.PAIR_STEPS_LEFT * spent:
                break
            if work.rank_sample(state.gram, size) > thresholds.RANK_SAMPLING_SHARE * spent:
                break
            if size not in self._sampled_ranks:
                with serial_blas():
                    self._sampled_ranks[size] = sampled_rank(state.gram, state.rows, size, self._negligible_entry)
            if self._sampled_ranks[size] <= _RANK_IN_A_SAMPLE * min(size, len(state.rows)):
                return max(self._sampled_ranks[size], size // 2) if state.is_definite else np.inf
            size += size // 2
        return np.inf

    @cached_property
    def _negligible_entry(self) -> float:
        problems = self.state.problems
        widths = problems.variables.upper - problems.variables.lower
        return _NEGLIGIBLE * self.state.options.tol / np.sqrt(np.add.reduceat(widths**2, problems.starts[:-1]).max())

    def advance(self, which: Array, budget: Budget) -> None:
        sampled = 0.0 if self.state.gram.kernel.kind.has_features else self._least_sampled_rank()
        self.state.for_each(lambda p: self._advance(p, int(max(self._least_rank[p], sampled))), which)
        verifier.raise_precision(self.state, which[self.state.is_stale[which]])

    def _least_sampled_rank(self) -> int:
        size = max(self._sampled_ranks)
        return max(self._sampled_ranks[size], size // 2)

    def _advance(self, p: int, rank: int) -> None:
        state = self.state
        gram = state.gram
        movable, rows, x = movable_variables(state.problems.one(p))
        gram.make_room(min(state.memory, 16 * len(rows) * (rank or gram.data.n_columns)))
        factor: Factor | None
        if gram.kernel.kind.has_features:
            factor = Factor.of_data(gram.data, rows, state.memory / 2)
        else:
            most = min(2 * rank, largest_rank(len(rows), state.memory))
            factor = cholesky_factor(gram, rows, int(most), self._negligible_entry)
        if factor is None:
            self._least_rank[p] = 3 * rank
            return
        self._least_rank[p] = np.inf
        method = InteriorPoint(factor, x, state.problems.groups, state.memory / 4)
        method.run(lambda: state.count_steps(p, 1, state.violation[p]) > 0)
        guess = state.problems.one(p).beta.copy()
        guess[movable] = min(method.rounded(), x.beta, key=method.objective)
        state.adopt(p, guess)
