"""NumPy versions of the heavy CUDA kernels, for the RBF kernel function. They take the same arguments.

The emulator would need hours for a full-sized fit, and the projection needs only the fit's course.
"""

import numpy as np
import scipy.sparse as sp

_TARGETS_AT_ONCE = 2048
_SUMMED_IN_FLOAT32 = 128  # as in the CUDA kernels, longer sums go on in float64


def _rbf(dots, target_norms, source_norms, gamma):
    dots *= 2
    dots -= source_norms[:, None] + target_norms
    dots *= gamma
    return np.exp(dots, out=dots)


def _deliver(entries, first, out_start, out_stride, results):
    *given, out = results
    if len(given) == 1:
        out_rows = given[0][first : first + len(entries)]
        values = entries
    else:
        coef, columns = given
        weights = coef.reshape(-1, columns)[first : first + len(entries)]
        out_rows = range(columns)
        values = np.zeros((columns, entries.shape[1]))
        for low in range(0, len(entries), _SUMMED_IN_FLOAT32):
            values += weights[low : low + _SUMMED_IN_FLOAT32].T @ entries[low : low + _SUMMED_IN_FLOAT32]
    for out_row, row in zip(out_rows, values, strict=True):
        place = out[out_start + out_row * out_stride :][: len(row)]
        place[:] = row if len(given) == 1 else place + row


def _dense(targets, target_norms, sources, source_norms, d, tasks, gamma, coef0, degree, *results):
    targets = targets.reshape(len(target_norms), -1)[:, :d]
    sources = sources.reshape(len(source_norms), -1)[:, :d]
    for first, stop, low, high, out_start, out_stride in tasks.reshape(-1, 6):
        for at in range(first, stop if high > low else first, _TARGETS_AT_ONCE):
            some = slice(at, min(at + _TARGETS_AT_ONCE, stop))
            entries = _rbf(sources[low:high] @ targets[some].T, target_norms[some], source_norms[low:high], gamma)
            _deliver(entries, low, out_start + at - first, out_stride, results)


def _chosen(values, indices, starts, rows, norms, d):
    return sp.csr_array((values, indices, starts), (len(starts) - 1, d))[rows], norms[rows]


def _sparse(*arguments):
    d, lowest, highest, _, _, _, tasks, gamma, _, _, *results = arguments[10:]
    (targets, target_norms), (sources, source_norms) = (_chosen(*arguments[k : k + 5], d) for k in (0, 5))
    for first, stop, low, high, *place in tasks.reshape(-1, 6):
        low, high = np.clip((low, high), lowest, highest)
        dots = sources[low:high] @ targets[first:stop].toarray().T
        _deliver(_rbf(dots, target_norms[first:stop], source_norms[low:high], gamma), low, *place, results)


def _sum_rows(slab, offsets, tasks, *results):
    for first, stop, low, high, *place in filter(np.any, tasks.reshape(-1, 6)):
        _deliver(np.lib.stride_tricks.sliding_window_view(slab, stop - first)[offsets[low:high]], low, *place, results)


_asked = []


def _set_flags(changes, count, flags):
    flags[changes[changes >= 0] >> 8] = changes[changes >= 0]


def _violating_pairs(first_v, flags, sum_at, sums, seed_rows, scales, is_scaled, plans, starts, looks_ahead, *_):
    """The twin of seat_members does the work of all that choose."""
    _asked[:] = seed_rows, scales, looks_ahead


def _seat_members(starts, keys, tallies, counts, plans, first_v, flags, sum_at, sums, rows, first_list, seats, out):
    # These must not be imported before the emulator is in place.
    from gpusvm.backends.cpu.reduction import choose_members
    from gpusvm.backends.interface import PLAN, ActiveVariables, Members, Request

    seed_rows, scales, looks_ahead = _asked
    active = ActiveVariables(first_v, flags, sum_at, sums, rows, seed_rows, scales)
    request = Request(2 if (flags & 12).any() else 1, plans.view(PLAN), rows[: int(looks_ahead)])
    out[:] = 0
    choose_members(active, starts.copy(), rows[:0], request, Members.within(out, request))


def _gather_dense(data, is_double, d, centre, rows, count, values, norms, squares, splits):
    """Rows for tensor cores are padded, but not split."""
    width = -(-d // 32) * 32 if splits else d
    packed = values[: count * width].reshape(count, width)[:, :d]
    packed[:] = data.reshape(-1, d)[rows] - centre
    norms[:count] = np.square(packed, dtype=float).sum(axis=1)


def _undivided(twin):
    """The last two arguments are where a grid's blocks add up their shares of the sources."""
    return lambda *arguments: twin(*arguments[:-2])


TWINS = {
    "dense_rows": _dense,
    "dense_product": _undivided(_dense),
    "violating_pairs": _violating_pairs,
    "set_flags": _set_flags,
    "seat_members": _seat_members,
    "clear_sums": lambda sums, count: sums.fill(0),
    **dict.fromkeys(("mark_winners", "tally_digit", "count_members", "build_panels"), lambda *_: None),
    "gather_dense": _gather_dense,
    "sparse_rows": _sparse,
    "sparse_product": _undivided(_sparse),
    "sum_rows": _undivided(_sum_rows),
}
