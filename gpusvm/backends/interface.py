"""What the solver may ask of a backend, and what a backend's machine code must provide.

The solver sees a `Gram` and its `Gradient`, and never the data. Within one process both are built (in local/) on an
`Engine`, which is all that NumPy and CUDA implement differently. Every call serves many problems at once: their
rows come end to end, and `starts` says where each problem's run begins. A run may be empty.
Rows whose sums are wanted are *targets*; rows that carry coefficients are *sources*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Flag, auto
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT64, INT64, Array, DType, concatenated_ranges, one_run, starts_of
from gpusvm.thresholds import Tuning

Buffer: TypeAlias = Any  # a flat array in the engine's memory
Result = TypeVar("Result")
Pending: TypeAlias = Callable[[], Result]  # waits for an answer that a device is working on
Operand: TypeAlias = Any  # rows in the engine's own layout
Parts: TypeAlias = Sequence[tuple[int, DType]]  # the sizes and dtypes of arrays that share one allocation

# A variable's flags: bit 2g is set when it belongs to group g and can rise, bit 2g + 1 when it can fall.
CAN_RISE = 1
CAN_FALL = 2
ANY_RISE = CAN_RISE | CAN_RISE << 2
ANY_FALL = CAN_FALL | CAN_FALL << 2
CHOSEN = 16  # an engine sets this on the members of a working set, and clears it at the next request

# The columns of a task table. A task pairs a range of targets, aligned to the engine's lanes, with a
# range of sources. Row r of its result starts at out[OUT_START + r·OUT_STRIDE], and has an entry for each target.
TASK_COLUMNS = 6
TARGET_START, TARGET_STOP, SOURCE_START, SOURCE_STOP, OUT_START, OUT_STRIDE = range(TASK_COLUMNS)


class GradientLost(Exception):
    """The backend lost a gradient, and can take a new one: the solver goes on from its coefficients."""


class Blocks(NamedTuple):
    """Square kernel blocks on the host. Entry (i, j) of block p is values[starts[p] + i·strides[p] + j].

    Strides are whole cache lines, and a row is finite to the end of the cache line that holds its last entry.
    """

    values: Array
    starts: Array
    strides: Array


# A round's question about one problem. A *side* is a group's rising variables (2g), or its falling ones (2g + 1) with
# the sign of v reversed. A side's *extreme* is its largest value, so a group's violation is the sum of its two.
PLAN = np.dtype(
    [
        ("first", INT64),  # where its members begin in the answer
        ("size", INT64),  # the most members, in multiples of SEATS; 0 for a problem that has stopped
        ("slices", INT64),  # its variables are dealt to this many slices in turn
        ("seed", INT64),  # a row of the data, or −1
        ("goal", FLOAT64),  # the violation within which it wants no members; with −∞ it wants them even without a pair
        ("tol", FLOAT64),  # for the count of violators
        ("offsets", FLOAT64, 2),  # an estimate of each group's b
        ("extremes", FLOAT64, 4),  # as last found, or +∞
    ]
)
SEATS = 16  # a cache line of float32

# The counts and sums that a backend finds in one problem.
FINDINGS = np.dtype(
    [
        ("size", INT64),
        ("idle", INT64),  # variables that are not free, and form no violating pair with the plan's extremes
        ("violators", INT64),  # variables on a bound whose v lies more than tol on the wrong side of the offset
        ("pairs", INT64, 2),  # slices in which both sides of the group have a winner
        ("middles", FLOAT64, 2),  # the sum of those pairs' midpoints
        ("extremes", FLOAT64, 4),
    ]
)


class Request(NamedTuple):
    """What a round asks about the active variables of its problems.

    A working set is the `size` variables with the largest keys above 0. Ties go to the lower position.

    * With a seed z, a variable that can move towards its group's offset has the key of its nearness
      |K(x, z)| / √K(x, x): half its bits as a float32, and at least 2. Without a seed, a free variable has FREE_KEY.
    * Each slice has a *winner* on each side, the variable with the largest value. It also gets the bit WINNER if it is
      the extreme, or forms a violating pair with the opposite extreme, be that today's or the plan's.

    A lone problem may look ahead, while the host still steps the `busy` members of the last answer. Those are then no
    winners and no neighbours, they count for no finding, and the goal does not apply.
    """

    groups: int
    plans: Array
    busy: Array  # rows of the data

    @classmethod
    def of(cls, groups: int, sizes: Any, slices: Any, **fields: Any) -> Request:
        """A first request for these problems, without seeds or goals unless they are among the plans' `fields`."""
        plans = np.zeros(len(sizes), PLAN)
        usual = {"first": np.cumsum(sizes) - sizes, "seed": -1, "goal": -np.inf, "extremes": np.inf}
        for name, values in (usual | fields | {"size": sizes, "slices": slices}).items():
            plans[name] = values
        return cls(groups, plans, np.zeros(0, INT64))

    @property
    def seats(self) -> int:
        last = self.plans[-1]
        return int(last["first"] + last["size"])


FREE_KEY = 1
WINNER = 1 << 30


class Members(NamedTuple):
    """The working sets. Each problem's members stand in rising order, from the seat where its plan puts them."""

    findings: Array
    positions: Array
    v: Array
    keys: Array
    rows: Array  # of the data; a seat that is left over holds any row

    @staticmethod
    def first_list(n_problems: int) -> int:
        """The findings stand at the start of an int64 buffer, in whole cache lines. The four lists share the rest."""
        return -(-n_problems * FINDINGS.itemsize // 128) * 16

    @classmethod
    def words_for(cls, request: Request) -> int:
        return cls.first_list(len(request.plans)) + 4 * request.seats

    @classmethod
    def within(cls, words: Array, request: Request) -> Members:
        findings = np.ndarray(len(request.plans), FINDINGS, words)
        positions, v, keys, rows = words[cls.first_list(len(findings)) :].reshape(4, -1)
        return cls(findings, positions, v.view(FLOAT64), keys, rows)

    def rows_of_first(self) -> Array:
        return self.rows[: self.findings[0]["size"]]

    def taken(self, request: Request) -> tuple[Array | slice, Array]:
        """Return the seats that are taken, and where each problem starts among them."""
        sizes = self.findings["size"]
        if len(sizes) == 1:
            return slice(0, sizes[0]), one_run(sizes[0])
        return concatenated_ranges(request.plans["first"], sizes), starts_of(sizes)


class WorkingSets(NamedTuple):
    """The answer to a `Request`. It stays valid while the next request looks ahead."""

    members: Members
    blocks: Blocks
    cross: int  # K[busy, members] begins here in the blocks' values, with the stride of the block


class Gradient(Protocol):
    """v = t − Kβ and G_bar for the active variables of a batch of problems, kept where the data is."""

    @property
    def shrinking_pays_from(self) -> float:
        """The least share of the active set that is worth dropping; above 1 if none is."""

    def reset(self, rows: Array, starts: Array, v: Array, g_bar: Array, flags: Array) -> None:
        """Make these variables the active ones. Positions count through all of them."""

    def working_sets(self, request: Request) -> Pending[WorkingSets]:
        """The max-violating-pair reduction, the choice of members, and their blocks of K."""

    def update(self, changes: Array, sources: Array, source_starts: Array, coef: Array) -> None:
        """v −= K[:, sources]·coef[:, 0] and G_bar += K[:, sources]·coef[:, 1] in each problem.

        The changes are each a position·256 + its new flags, in rising order.
        """

    def read(self) -> tuple[Array, Array]: ...

    def close(self) -> None: ...


class Gram(Protocol):
    """The kernel matrix of a data set, never stored whole. It outlives a solve, and so does its row cache."""

    @property
    def data(self) -> Matrix: ...

    @property
    def kernel(self) -> KernelFunction: ...

    def tuning(self, dtype: DType) -> Tuning: ...

    def is_definite(self, rows: Array) -> bool:
        """Whether K is positive semidefinite on these rows, as far as can be told cheaply."""

    def gradient(self, dtype: DType) -> Gradient: ...

    def expect_blocks(self, rows: Array, starts: Array, dtype: DType) -> None:
        """These runs' blocks are about to be asked for, some at a time."""

    def blocks(self, rows: Array, starts: Array, dtype: DType) -> Blocks:
        """K[r, r] for each run r of the rows."""

    def entries(self, rows: Array, columns: Array) -> Array:
        """K[rows, columns] in float64, in a new array on the host."""

    def products(
        self, targets: Array, target_starts: Array, sources: Array, source_starts: Array, coef: Array, dtype: DType
    ) -> Array:
        """K[a run of targets, its run of sources]·coef for all runs, with one row for each column of coef."""

    def make_room(self, size: float) -> None:
        """The solver is about to take this many bytes of the cache's budget on the host."""

    def close(self) -> None: ...


def product(gram: Gram, targets: Array, sources: Array, coef: Array, dtype: DType) -> Array:
    """`Gram.products` for a single run."""
    return gram.products(targets, one_run(len(targets)), sources, one_run(len(sources)), coef, dtype)


class ActiveVariables(NamedTuple):
    """In an engine's memory. The gradient at position p is first_v[p] − sums[sum_at[p]]."""

    first_v: Buffer
    flags: Buffer
    sum_at: Buffer
    sums: Buffer
    rows: Buffer
    seed_rows: Buffer  # K(the variable's row, its problem's seed), laid out as the sums are
    scales: Buffer  # 1/√K(x, x) at each position, or empty if that is 1 for all


class Recording(Protocol):
    """Calls to an engine that are made once, and then run again and again with other contents in their arrays."""

    arrays: list[Array]  # of the command block, on the host

    def record(self, issue: Callable[[], None]) -> None:
        """`issue` makes the calls with these arrays, which meanwhile hold the largest sizes that they ever will.

        Nothing is computed. A task of zeros does nothing, and every row number must always be valid.
        """

    def run(self) -> None:
        """Start the calls on the arrays as they stand. Those may be written again at once."""


class Engine(Protocol):
    """One kernel function in one dtype on one device."""

    dtype: DType
    lanes: int  # targets come in multiples of this
    batch_rows: int  # the most sources, and the most transient targets, in one call
    reads_to_repay: float  # how often a cached row must be read again to have been worth storing
    remote: bool  # whether results cross a bus
    tuning: Tuning

    def pack_targets(self, data: Matrix, rows: Array, keep: bool = False) -> Operand:
        """Unless it is kept, an operand lasts until the next one of its side is packed."""

    def pack_sources(self, data: Matrix, rows: Array, keep: bool = False) -> Operand: ...

    def pack_coefficients(self, coef: Array, keep: bool = False) -> Operand: ...

    def fill(
        self, targets: Operand, sources: Operand, tasks: Array, out_rows: Array, out: Buffer, is_square: bool = False
    ) -> None:
        """Row out_rows[j] of a task's result = K(targets, source j).

        `is_square` promises that each task's targets are its sources, in order, so that half the work may be spared.
        """

    def contract(self, targets: Operand, sources: Operand, tasks: Array, coef: Operand, out: Buffer) -> None:
        """Row c of a task's float64 result += Σⱼ K(targets, source j)·coef[j, c]."""

    def sum_rows(self, slab: Buffer, offsets: Array, tasks: Array, coef: Operand, out: Buffer) -> None:
        """As `contract`, where source j's entries with the task's targets begin at slab[offsets[j]]."""

    def choose(self, active: ActiveVariables, starts: Array, changes: Array, request: Request, out: Buffer) -> None:
        """Set the flags that changed, and write the `Members` that the request asks for. In a recording, a negative
        change is none.
        """

    def recording(self, data: Matrix, targets: Operand | None, parts: Parts) -> Recording | None:
        """None unless a device can pack any rows of this data by itself, and holds these targets."""

    def placed(self, *arrays: Array) -> list[Buffer]:
        """The arrays in the engine's memory, which may be where they lie."""

    def allocate(self, size: int, dtype: DType) -> Buffer: ...

    def allocate_cache(self, size: int) -> Buffer:
        """Room for kernel rows, or a MemoryError if something else needs it more."""

    def result(self, size: int, dtype: DType) -> Buffer:
        """Room for a result that is fetched before the next one is asked for."""

    def clear(self, sums: Buffer) -> None: ...

    def copy(self, source: Buffer, target: Buffer) -> None:
        """Copy to the start of the target."""

    def fetch(self, buffer: Buffer) -> Array:
        """On the host, valid until the next fetch."""

    def fetch_later(self, buffer: Buffer) -> Pending[Array]:
        """Valid until this batch asks for another result."""


class Reuse(Flag):
    """What a search knows to be worth keeping, beyond what one solve would keep."""

    NOTHING = 0
    ROWS = auto()  # many solves will read this matrix
    DISTANCES = auto()  # other matrices of this workspace differ from it only in gamma


class Workspace(Protocol):
    """A data set placed on a backend."""

    def gram(self, kernel: KernelFunction, classes: Array | None = None, reuse: Reuse = Reuse.NOTHING) -> Gram:
        """`classes` numbers each row's class, if problems will be pairs of them."""

    def close(self) -> None: ...


class LocalWorkspace(Workspace, Protocol):
    data: Matrix
    cache_bytes: int
    lock: Any  # to hold while the engines of a shared workspace are in use

    def engine(self, kernel: KernelFunction, dtype: DType) -> Engine: ...

    def reads(self, data: Matrix) -> bool:
        """Whether the engines can pack this matrix where it lies."""


class Backend(Protocol):
    def open(self, data: Matrix, cache_bytes: int | None) -> Workspace:
        """Without `cache_bytes`, the row cache takes a share of the memory in which it lies."""


class LocalBackend(Backend, Protocol):
    def open(self, data: Matrix, cache_bytes: int | None, shared: bool = False) -> LocalWorkspace:
        """Shared workspaces are the models'. They have their scratch memory in common, and are never closed."""
