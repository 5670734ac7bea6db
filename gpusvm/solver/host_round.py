"""The host's part of a round, as one compiled call: the pair steps, the books, and the plan of the next round.

A working set that was chosen ahead lacks the last set's change in its v. The backend sends K[busy, members] with it,
and the host mends that first:   v[members] −= Δβ[busy]·K[busy, members].
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpusvm.backends.interface import SEATS, Request, WorkingSets
from gpusvm.runtime.arrays import INT64, Array, DType
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.outcome import Outcome
from gpusvm.runtime.simd import claim, item, store
from gpusvm.runtime.threads import share_items
from gpusvm.solver.ledger import Orders
from gpusvm.solver.pair_steps import BLOCK_REDUCTION, BLOCK_TOLERANCE, overshoot_after, run_pairs, work_array
from gpusvm.solver.problems import Variables
from gpusvm.solver.rounding import likely_error
from gpusvm.solver.shrinking import Books, commit
from gpusvm.solver.state import State
from gpusvm.solver.work import RoundPrices, one_round
from gpusvm.solver.working_set import Sizes, choose_neighbourhood, size_working_set

_STEPS_PER_MEMBER = 20  # after that many, v outside the block is long out of date
_ROUNDING = int(Outcome.ROUNDING)
_FINISHED, _WORST, _WANTS_A_LOOK = range(3)  # the entries of a round's summary
_overshoot_after = subroutine(overshoot_after)


class _Rules(NamedTuple):
    groups: int
    tol: float
    max_iter: int
    noise: float  # the likely error of v, after changes of length 1
    overlaps_from: float
    overlaps_from_update: float
    sizes: Sizes
    prices: RoundPrices


class _Accounts(NamedTuple):
    """The arrays of the `State` that a round reads or writes."""

    x: Variables
    magnitudes: Array
    aim: Array
    floor: Array
    steps: Array
    outcomes: Array
    effort: Array
    work: Array
    least_violation: Array


class _Seats(NamedTuple):
    """The members' variables, whose β is stepped from the basis. The steps need no t, so v stands in its place."""

    x: Variables
    change: Array  # Δβ of the last round
    summary: Array


class HostRound:
    """Two sets of orders take turns, so that the backend may read one while the steps write the other."""

    def __init__(self, state: State, ledger: Array, dtype: DType) -> None:
        problems = state.problems
        options = state.options
        tuning = state.gram.tuning(dtype)
        self._ledger = ledger
        self._dtype = dtype
        self._rules = _Rules(
            problems.groups,
            float(options.tol),
            int(options.steps_left(0, 1 << 62)),
            likely_error(1.0, dtype),
            tuning.overlaps_from,
            float(tuning.overlaps_from_update),
            Sizes.of(tuning, len(ledger)),
            RoundPrices.of(state.gram, dtype),
        )
        self._accounts = _Accounts(
            problems.variables, state.magnitudes, state.aim, state.floor, problems.steps, problems.outcomes,
            state.effort, state.work, state.least_violation,
        )  # fmt: skip
        most = np.minimum(ledger["n_active"], self._rules.sizes.largest) + SEATS
        self._largest = int(most.max())
        seats = int(most.sum())
        lower, upper, beta, v, basis, change = np.empty((6, seats))
        x = Variables(np.empty(seats, INT64), v, lower, upper, np.empty(seats, np.uint8), beta, v, basis)
        self._seats = _Seats(x, change, np.zeros(3, INT64))
        self.orders = Orders.empty(seats, len(ledger))
        self._other_orders = Orders.empty(seats, len(ledger))
        self.plan()

    def plan(self) -> None:
        """A round plans the next one itself. This is for the first, and for a change that the caller makes."""
        _plan(self._ledger, self._rules, self._accounts, self.orders.plans)

    def request(self, busy: Array) -> Request:
        return Request(self._rules.groups, self.orders.plans.copy(), busy)

    def step(self, request: Request, sets: WorkingSets, books: Books) -> None:
        """Step the answer to this request on all cores, and leave new `orders`."""
        orders = self._other_orders
        self._other_orders = self.orders
        self._seats.summary[_FINISHED] = 0

        def work(queue: Array) -> None:
            scratch = work_array(self._largest, self._dtype)
            _step(request, sets, books, self._ledger, self._rules, self._accounts, self._seats, orders, scratch, queue)

        share_items(work, len(self._ledger), 0.3 * request.seats * (request.seats / len(self._ledger) + 200))
        self.orders = orders

    @property
    def worst(self) -> int:
        """The place in the ledger of the problem with the largest violation, or −1 if none had members."""
        return int(self._seats.summary[_WORST])

    @property
    def wants_a_look(self) -> bool:
        """Whether the budget of some problem is due to be asked."""
        return bool(self._seats.summary[_WANTS_A_LOOK])


@compiled
def _plan(ledger: Array, rules: _Rules, accounts: _Accounts, plans: Array) -> None:
    first = 0
    for p in range(len(ledger)):
        own = ledger[p]
        plan = plans[p]
        plan.first = first
        plan.size = plan.slices = 0
        plan.seed = -1
        if own.is_running and own.n_active:
            size_working_set(own, rules.sizes, rules.groups, plan)
        noise = accounts.floor[own.problem] + rules.noise * math.sqrt(own.square_changes)
        plan.goal = math.inf if math.isnan(noise) else max(accounts.aim[own.problem], noise)
        plan.tol = rules.tol
        for side in range(4):
            plan.offsets[side // 2] = own.offsets[side // 2]
            plan.extremes[side] = own.extremes[side]
        first += plan.size


@subroutine
def _gather(
    sets: WorkingSets, first: int, size: int, n_busy: int, books: Books, every: Variables, seats: _Seats
) -> None:
    x = seats.x
    for k in range(first, first + size):
        index = item(books.indices, item(sets.members.positions, k))
        store(x.rows, k, item(every.rows, index))
        store(x.lower, k, item(every.lower, index))
        store(x.upper, k, item(every.upper, index))
        store(x.group, k, item(every.group, index))
        store(x.beta, k, item(every.beta, index))
        store(x.basis, k, item(every.beta, index))
        store(x.v, k, item(sets.members.v, k))
    for j in range(n_busy):
        change = item(seats.change, j)
        row = sets.cross + j * sets.blocks.strides[0]
        for k in range(size if change != 0 else 0):
            store(x.v, k, item(x.v, k) - change * item(sets.blocks.values, row + k))


@subroutine
def _take_in(own: Any, found: Any, groups: int, is_ahead: bool, x: Variables, first: int) -> None:
    """Note a backend's findings. If they were made ahead, the busy members complete them."""
    own.n_idle = found.idle
    own.n_violators = found.violators
    own.violation = 0.0
    for side in range(4):
        own.extremes[side] = max(found.extremes[side], own.busy_extremes[side] if is_ahead else -math.inf)
        own.busy_extremes[side] = -math.inf
    for group in range(groups):
        own.violation = max(own.violation, own.extremes[2 * group] + own.extremes[2 * group + 1])
        if found.pairs[group]:
            own.offsets[group] = found.middles[group] / found.pairs[group]
    for k in range(first, first + found.size):
        side = 2 * item(x.group, k)
        if item(x.beta, k) < item(x.upper, k):
            own.busy_extremes[side] = max(own.busy_extremes[side], item(x.v, k))
        if item(x.beta, k) > item(x.lower, k):
            own.busy_extremes[side + 1] = max(own.busy_extremes[side + 1], -item(x.v, k))


@subroutine
def _account(
    own: Any, plan: Any, size: int, moves: int, sharers: int, is_ahead: bool, rules: _Rules, accounts: _Accounts
) -> None:
    """Count a problem's round, and decide how it goes on. Only a working set from a current v can end it."""
    p = own.problem
    steps = own.last_steps
    own.steps += steps
    own.moves += moves
    own.overshoot = _overshoot_after(steps, moves)
    own.looks_ahead = False
    if size:
        of_steps, of_the_rest = one_round(rules.prices, steps, size, moves, own.n_active, sharers)
        accounts.steps[p] += steps
        accounts.effort[p] += max(steps, size)
        accounts.work[p] += of_steps + of_the_rest
        accounts.least_violation[p] = min(accounts.least_violation[p], own.violation)
        is_long = of_steps >= rules.overlaps_from * (of_steps + of_the_rest)
        is_long &= own.n_active * rules.prices.usual_update >= rules.overlaps_from_update
        own.looks_ahead = is_long and moves > 0 and own.violation > plan.goal
    if not (moves or is_ahead):
        own.is_running = False
        if size or plan.goal > accounts.aim[p]:
            accounts.outcomes[p] = _ROUNDING
    if accounts.steps[p] >= rules.max_iter:
        own.is_running = False


@subroutine
def _close(
    request: Request, sets: WorkingSets, books: Books, ledger: Array, rules: _Rules, accounts: _Accounts,
    seats: _Seats, orders: Orders,
) -> None:  # fmt: skip
    """Keep the books of all problems in their order, which is why one thread does it."""
    x = seats.x
    members = sets.members
    worst = -1
    sharers = 0
    for p in range(len(ledger)):
        sharers += members.findings[p].size > 0
    seats.summary[_WANTS_A_LOOK] = False
    for p in range(len(ledger)):
        own = ledger[p]
        plan = request.plans[p]
        size = members.findings[p].size
        stop = plan.first + size
        count = orders.starts[p]
        orders.starts[p + 1] = commit(
            own, x, members.positions, plan.first, stop, books, accounts.x.beta, accounts.magnitudes, orders, count
        )
        for k in range(plan.first, stop):
            store(seats.change, k, item(x.beta, k) - item(x.basis, k))
        if own.is_running:
            _account(own, plan, size, orders.starts[p + 1] - count, sharers, len(request.busy) > 0, rules, accounts)
        if size and (worst < 0 or own.violation > ledger[worst].violation):
            worst = p
        if own.is_running and accounts.work[own.problem] >= own.next_look:
            seats.summary[_WANTS_A_LOOK] = True
    seats.summary[_WORST] = worst
    _plan(ledger, rules, accounts, orders.plans)


@compiled
def _step(
    request: Request, sets: WorkingSets, books: Books, ledger: Array, rules: _Rules, accounts: _Accounts,
    seats: _Seats, orders: Orders, work: Array, queue: Array,
) -> None:  # fmt: skip
    """Threads claim problems. The one that finishes the last of them closes the round."""
    while True:
        p = claim(queue, 0)
        if p >= queue[1]:
            return
        own = ledger[p]
        plan = request.plans[p]
        size = sets.members.findings[p].size
        own.last_steps = 0
        if own.is_running:
            _gather(sets, plan.first, size, len(request.busy), books, accounts.x, seats)
            _take_in(own, sets.members.findings[p], rules.groups, len(request.busy) > 0, seats.x, plan.first)
        if size:
            most = min(_STEPS_PER_MEMBER * size, rules.max_iter - accounts.steps[own.problem])
            own.last_steps = run_pairs(
                sets.blocks, p, seats.x, plan.first, size, rules.groups, BLOCK_TOLERANCE * plan.goal, BLOCK_REDUCTION,
                own.overshoot, most, work,
            )  # fmt: skip
            choose_neighbourhood(own, seats.x, sets.members.keys, plan.first, plan.first + size)
        if claim(seats.summary, _FINISHED) == len(ledger) - 1:
            _close(request, sets, books, ledger, rules, accounts, seats, orders)
