"""Every threshold that chooses a path, with its reason and, in brackets, the benchmark that shows it.

None of them changes what a fit converges to, and none depends on a clock or on the number of threads, so a fit
repeats. Sizes of tiles and buffers, and the constants of a method's mathematics, stand beside their code.
Read a threshold as `thresholds.NAME`, so that a test can lower it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

# The layout of the data.
SPARSE_UP_TO = 0.4  # of the entries: a stored entry costs about 2.5 dense ones (primitives)
DENSE_DOWN_TO = 0.15  # the same for dense input, which must be copied to become sparse (a9a, given dense)
WIDE_FROM = 4  # features for each row, for the linear kernel: one round's block then costs much of XXᵀ (wide data)
MERGING_FROM_ROWS = 2048  # with fewer, looking for equal rows costs more than merging saves (small data)
MERGING_FROM_SHARE = 0.03  # of the rows that repeat: merging has fixed costs of about this share of a fit (letter, w8a)
SIFTING_FROM = 1.0  # columns for each entry of a sparse panel: it then lacks most of a source's (text against a9a)

# The method.
SAMPLING_FROM_ROWS = 20_000  # with fewer, a sample's own rounds cost what they save (a9a against housing)
SAMPLING_UP_TO_FREE = 0.65  # of a sample's support vectors: free ones say nothing of their like (a9a-hard, kin40k)
PAIR_STEPS_LEFT = 5.0  # times their work so far: pair steps that are slow seldom end soon (housing-poly, a9a-linear)
RANK_SAMPLING_SHARE = 0.02  # of the work so far, that may go to looking for a low rank (housing-poly against housing)
NEWTON_CAUTION = 5.0  # times its estimated work: Newton steps that start too early lose badly (housing-smooth)
COUPLED_FROM = 1.5  # pair steps for each variable that moved: then working sets are half as large (housing against w8a)
WHOLE_UP_TO = 400  # variables: so small a block costs less than setting up its rounds (banking)
COORDINATES_ABOVE = WHOLE_UP_TO  # variables: one block is quicker, and gives sparse and dense rows the same bits
WHOLE_FROM_FREE = 1 / 6  # of the variables: rounds then cost more than a block (generated classes against letter)
ROWS_THAT_A_PROBLEM_REPAYS = 200  # of a shared block: its rounds would compute and gather as many (bibtex, searches)
WHOLE_STEPS_PER_VARIABLE = 50  # a small problem that needs more goes on in rounds, which shrink it (guide-linear)

# The precision.
FLOAT32_FROM_VARIABLES = 257  # with fewer, measuring float32's error costs more than avoiding it (small data)
FLOAT32_PREDICTION_FROM = (1 << 14) + 1  # stored entries of a model, for the same reason (predicting one row)

# Shrinking: the least share of the active set that is worth dropping.
SHRINK_SHARE = 0.2  # dropping less does not repay packing the rest anew (a9a, w8a)
CACHED_SHRINK_SHARE = 0.4  # the cached rows have the old length, and are lost (fashion-binary with 200 MB)
CLUSTER_SHRINK_SHARE = 0.5  # so all the shrinking of a phase sends less than twice its first active set (cluster)

# The row cache. A row is kept only if its later reads repay storing it: see `Engine.reads_to_repay`.
READS_OF_A_BOUNDED_ROW = 0.5  # its variable went straight to a bound, where most stay
READS_OF_A_FREE_ROW = 2.5  # on wide data a free variable moves three to seven times (text against fashion-binary)
READS_IN_A_SEARCH = 20  # each solve starts by reading all its support vectors' rows (the search on a9a)
SOLVES_OF_A_SEARCH = 8  # from which those reads may be counted on (the search on a9a against its five folds)
CLASSES_OF_A_CACHED_SEARCH = 4  # with more, cheap rows took several times the memory and saved nothing (letter)
# On a CPU, in multiply-adds of one vector lane for each entry. A page that was never touched was measured at 1.6 ns an
# entry if it is small. NumPy asks for huge pages, which took 0.2 ns, or 10 ns where a hypervisor had taken them back.
CPU_READ_COST = 24
CPU_FIRST_TOUCH_COST = 220

# Class pairs share their classes' packed rows, unless they need too few of them.
SHARED_PACKING_FROM = 0.85  # of its classes' rows: a problem with fewer active ones packs them for itself (fashion)

# A search starts each fold from its own solution for a neighbouring candidate.
FURTHEST_START = 3.0  # a factor in gamma: undoing a start from further away costs what it saves (random searches)

# On a GPU. These were measured on an H200.
GPU_TENSOR_FEATURES = 17  # at 16 both tiles are as fast, and at 24 the tensor cores 1.4 times (the tiles of bench)
GPU_MANY_TENSOR_FEATURES = 600  # from here rows are cached: at 512 a fit was as fast without (195312x512)
GPU_MANY_FEATURES = 200  # the same for the plain tile, whose entries take three times as long
GPU_MANY_NONZEROS = 32  # and for sparse rows, whose entries then take longer than either's
GPU_SPARSE_UP_TO = 0.15  # of the entries: a stored one takes as long as nine of the plain tile's, and the copy is dear
GPU_SPEED_PER_UNIT = 0.017  # of a float32 unit, as `Tuning.entry_speed` (the tiles of bench)
TENSOR_SPEED = 2.5  # times that, from 128 features
TENSOR_ROUNDINGS = 88  # twice the worst case of x·z, since a distance has it twice (docs/gpu.md)
GPU_DENSE_COPY_UP_TO = 1 << 27  # entries: the host holds the copy too, which is then at most a gigabyte


@dataclass(frozen=True)
class Tuning:
    """The thresholds that depend on the device. A backend lowers them to what its memory allows."""

    least_working_set: int
    working_set: int  # the most variables in a round with few free ones
    largest_working_set: int  # and in a round with many
    round_entries: int  # of all the blocks of a round together
    round_variables: int  # of the problems that share their rounds
    single_block: int  # the largest problem whose working set is everything, when there are many
    lone_block: int  # and when there is none to share the calls and the threads with
    batch_entries: int  # kernel entries to ask for in one call of `blocks`
    side_by_side: bool  # whether threads may each run problems of their own
    overlaps_from: float  # the steps' share of a lone problem's round, from which they run beside the last update
    overlaps_from_update: float = 0.0  # and the nanoseconds of a usual update
    entry_speed: float = 1.0  # at which it computes kernel entries in this dtype, as a multiple of a CPU's
    extra_roundings: float = 0  # of a sum of features, beyond those of ordinary arithmetic
    shrinking_cost: float = 0  # nanoseconds for each active variable, where that is much beside a round's
    in_flight: int = 1  # batches that take turns on one thread
    largest_single_block: int = 0  # up to here a working set is everything if many variables end free
    shared_block: int = 0  # and up to here if many problems stand on the same rows
    shared_cache_from: float = 0.15  # of the rows: a product for fewer targets is computed afresh (probes of fashion)
    keeps_all_rows: bool = False  # whether one row cache serves all problems, and holds what they use

    def largest_among(self, n_problems: int) -> int:
        """The largest working set in a round of so many problems."""
        return max(self.working_set, min(self.largest_working_set, math.isqrt(self.round_entries // n_problems)))


CPU = Tuning(
    least_working_set=64,  # one panel: a smaller set takes as long (letter)
    working_set=1024,  # a larger block slows every pair step (a9a, housing)
    largest_working_set=4096,  # beyond this, blocks cost what fewer rounds save (w8a, fashion-binary)
    round_entries=1 << 26,  # 256 MB of float32
    round_variables=1 << 16,  # their sums stay in the second cache (the search on housing)
    single_block=1400,  # class pairs compute a quarter of it (letter, banking)
    largest_single_block=4096,  # beyond this, writing the block costs more than rounds do (generated classes)
    lone_block=2048,  # beyond this, writing rows that are never read costs more than rounds do (small data)
    batch_entries=1 << 21,  # the blocks are still in the third cache when they are stepped (letter)
    side_by_side=True,
    overlaps_from=0.6,  # below this, its second block and its extra rounds cost two cores more than they save (kin40k)
)
CPU_CACHED_ROUND_VARIABLES = 1 << 20  # new rows for the cache are best computed in wide tiles (fashion)
CPU_LONE_BLOCK_NANOSECONDS = 3e7  # a dearer block costs more than the interpreter's part of rounds (small wide data)

GPU = Tuning(
    least_working_set=512,  # a round costs its launches and a wait whatever its size
    working_set=1024,  # 768 and 512 were slower (19531x128, 1000000x20)
    largest_working_set=1536,  # a larger block takes longer to cross the bus than to step
    round_entries=1 << 25,
    round_variables=1 << 20,
    single_block=1536,  # one trip instead of a dozen
    lone_block=1024,
    batch_entries=1 << 23,  # the host's copy should stay in its third cache
    side_by_side=False,
    overlaps_from=0.0,
    overlaps_from_update=1.5e5,  # hiding less does not repay the extra rounds and blocks (195312x16 against 195312x128)
    shrinking_cost=40,  # shrinking at the CPU's pace made fits up to a quarter slower (195312x16)
    in_flight=2,  # the host steps one batch while the device serves the other
)

CLUSTER = Tuning(
    least_working_set=512,  # a round costs milliseconds whatever its size
    working_set=1536,  # the client steps alone, while all workers wait
    largest_working_set=2048,
    round_entries=1 << 25,
    round_variables=1 << 24,
    single_block=384,
    lone_block=384,
    batch_entries=1 << 22,
    side_by_side=False,
    extra_roundings=TENSOR_ROUNDINGS,  # the workers may have tensor cores
    overlaps_from=0.0,  # a trip to the workers takes as long as the steps
)
