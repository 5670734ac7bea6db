"""Rounds of pair steps on working sets. Each call to the backend serves a whole batch of problems."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from gpusvm.backends.interface import Gradient, GradientLost, Pending, WorkingSets
from gpusvm.runtime.arrays import Array, DType, runs_within
from gpusvm.runtime.threads import current_team
from gpusvm.solver import work
from gpusvm.solver.host_round import HostRound
from gpusvm.solver.ledger import Orders, new_ledger
from gpusvm.solver.products import catch_up
from gpusvm.solver.shrinking import ActiveSet
from gpusvm.solver.state import Budget, State
from gpusvm.thresholds import Tuning

_ROUNDS_BETWEEN_SHRINKS = 4  # an active set that is dropped sooner has not repaid its packing
_FIRST_LOOK = 1e6  # nanoseconds of work before the budget is first asked: no other method is quicker
_BETWEEN_LOOKS = 1.15  # a factor in work
_BLOCKS_IN_CACHE = 2  # times the entries of a batch of whole blocks, since their rows are read only in part
_NO_ROWS = np.zeros(0, np.int64)

Rounds: TypeAlias = Generator[Pending[Any], Any, None]  # yields each request to the backend, and is sent its answer


class _Batch:
    """The problems that share their rounds. If `may_overlap`, it is a lone problem that has the backend to itself."""

    def __init__(
        self, state: State, which: Array, dtype: DType, budget: Budget, within: Array | None, may_overlap: bool
    ) -> None:
        self._state = state
        self._which = which
        self._dtype = dtype
        self._budget = budget
        self._within = within
        self._may_overlap = may_overlap
        self._ledger = new_ledger(which)
        self._ledger["next_look"] = np.maximum(_FIRST_LOOK, _BETWEEN_LOOKS * state.work[which])
        self._ledger["offsets"] = state.offsets[which]
        self._running = self._ledger["is_running"]

    def run(self) -> Rounds:
        with closing(self._state.gram.gradient(self._dtype)) as gradient:
            active = ActiveSet(self._state, self._ledger, gradient, self._within)
            yield from self._rounds(gradient, active)
            active.unshrink(self._dtype)

    def _rounds(self, gradient: Gradient, active: ActiveSet) -> Rounds:
        """Go on until each problem's active variables are optimal, or it has a reason to pause.

        In turn:     backend | update r, choose r + 1 |             | update r + 1, choose r + 2 |
                     host    |                        | steps r + 1 |                            | steps r + 2

        Overlapped:  backend | update r − 1, choose r + 1 | update r, choose r + 2 |
                     host    | steps r                    | steps r + 1            |
        """
        host = HostRound(self._state, self._ledger, self._dtype)
        looks_ahead = self._ledger["looks_ahead"]
        beside = _after if self._state.gram.tuning(self._dtype).in_flight > 1 else current_team().beside
        ahead = None
        next_shrink = self._rounds_to_repay_shrinking()
        for number in itertools.count(1):
            if ahead is None:
                _update(gradient, host.orders)
                request = host.request(_NO_ROWS)
                answer = gradient.working_sets(request)
            else:
                request, answer = ahead
            sets: WorkingSets = yield answer
            orders = host.orders
            shrinks = number >= next_shrink and active.is_worth_shrinking()
            ahead = None
            if self._may_overlap and looks_ahead[0] and not shrinks and len(busy := sets.members.rows_of_first()):
                following = host.request(busy)
                with beside(partial(host.step, request, sets, active.books)):
                    _update(gradient, orders)
                    ahead = following, gradient.working_sets(following)
            else:
                _update(gradient, orders)
                host.step(request, sets, active.books)
            self._report(host)
            if not self._running.any():
                break
            if ahead is None and number >= next_shrink and active.is_worth_shrinking():
                _update(gradient, host.orders)
                active.shrink()
                next_shrink = number + max(self._rounds_to_repay_shrinking(), number // 8)
        _update(gradient, host.orders)

    def _rounds_to_repay_shrinking(self) -> float:
        n_active = int(self._ledger["n_active"].sum())
        return max(_ROUNDS_BETWEEN_SHRINKS, work.rounds_to_repay_shrinking(self._state.gram, self._dtype, n_active))

    def _report(self, host: HostRound) -> None:
        """Tell the monitor of a round, and pause the problems that have met a limit."""
        state = self._state
        ledger = self._ledger
        if host.worst >= 0:
            state.report(self._which[host.worst], ledger["violation"][host.worst])
        if state.monitor.stop is not None:
            self._running[:] = 0
        elif host.wants_a_look:
            places = np.flatnonzero(self._running & (state.work[self._which] >= ledger["next_look"]))
            due = self._which[places]
            ledger["next_look"][places] = _BETWEEN_LOOKS * state.work[due]
            state.n_free[self._which] = ledger["n_free"]
            state.n_support[self._which] = ledger["n_support"]
            state.n_violators[due] = ledger["n_violators"][places]
            if (pauses := self._budget(due)).any():
                self._running[places[pauses]] = 0
                host.plan()


@contextmanager
def _after(steps: Callable[[], None]) -> Iterator[None]:
    """A device that works by itself needs no second thread: the body only starts its work."""
    yield
    steps()


def _update(gradient: Gradient, orders: Orders) -> None:
    """Hand the backend a round's changes, unless it has them already."""
    if count := orders.starts[-1]:
        gradient.update(orders.changes[:count], orders.sources[:count], orders.starts.copy(), orders.coef[:count])
        orders.starts[-1] = 0


def _take_turns(batches: Iterable[_Batch], in_flight: int) -> None:
    """While a device serves one batch's request, the host works on another batch."""
    waiting = deque(batches)
    turns: deque[tuple[Rounds, Pending[Any]]] = deque()
    with ExitStack() as stack:
        while waiting or turns:
            if waiting and len(turns) < in_flight:
                turns.appendleft((stack.enter_context(closing(waiting.popleft().run())), lambda: None))
            rounds, answer = turns.popleft()
            try:
                turns.append((rounds, rounds.send(answer())))
            except StopIteration:
                continue


def _batches_of(which: Array, sizes: Array, n_free: Array, tuning: Tuning) -> list[Array]:
    """Cut the problems into equal shares within the tuning's limits, whatever the number of threads."""
    blocks = np.square(np.minimum(sizes + 16, tuning.working_set)) / tuning.round_entries
    if tuning.side_by_side:  # a warm problem's block holds all its free variables, and is stepped while it is in cache
        blocks = np.maximum(blocks, np.square(n_free) / (_BLOCKS_IN_CACHE * tuning.batch_entries))
    costs = np.maximum(sizes / tuning.round_variables, blocks)
    count = max(np.ceil(costs.sum()), tuning.in_flight)
    share = min(1.0, costs.sum() / count + costs.max() * 0.999)
    return [np.sort(which[first:stop]) for first, stop in runs_within(costs, share)]


def run_rounds(state: State, which: Array, dtype: DType, budget: Budget, within: Array | None = None) -> None:
    """Leave v current, unless the backend lost it. If `within` is given, only the variables that it marks take part."""
    if not len(which):
        return
    problems = state.problems
    tuning = state.gram.tuning(dtype)
    n_free = problems.count_free(which)
    order = problems.row_sets[which].argsort(kind="stable")
    shares = _batches_of(which[order], state.sizes[which[order]], n_free[order], tuning)
    batches = [_Batch(state, share, dtype, budget, within, may_overlap=len(which) == 1) for share in shares]

    def run(some: list[_Batch]) -> None:
        _take_turns(some, tuning.in_flight)

    try:
        if within is None:
            state.travel[which] += catch_up(state.gram, problems, which, dtype)
        if tuning.side_by_side and (n_free.all() or not tuning.keeps_all_rows):
            current_team().for_each(lambda batch: run([batch]), batches)
        else:  # the batches would wait for each other's new rows, so the threads share each call instead
            run(batches)
    except GradientLost:
        state.is_stale[which] = True
