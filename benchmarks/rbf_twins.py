"""NumPy versions of the heavy CUDA kernels, for the RBF kernel function. They take the same arguments.

The emulator would need hours for a full-sized fit, and the projection needs only the fit's course.
"""

import numpy as np
import scipy.sparse as sp

_SUMMED_IN_FLOAT32 = 32  # as in the CUDA kernels, longer sums go on in float64


def _rbf(dots, target_norms, source_norms, gamma):
    return np.exp(-gamma * np.maximum(source_norms[:, None] + target_norms - 2 * dots, 0))


def _deliver(entries, first, out_start, out_stride, results):
    *given, out = results
    if len(given) == 1:
        lines, values = given[0][first : first + len(entries)], entries
    else:
        coef, columns = given
        weights = coef.reshape(-1, columns)[first : first + len(entries)]
        lines, values = range(columns), np.zeros((columns, entries.shape[1]))
        for low in range(0, len(entries), _SUMMED_IN_FLOAT32):
            values += weights[low : low + _SUMMED_IN_FLOAT32].T @ entries[low : low + _SUMMED_IN_FLOAT32]
    for line, row in zip(lines, values, strict=True):
        place = out[out_start + line * out_stride :][: len(row)]
        place[:] = row if len(given) == 1 else place + row


def _dense(targets, target_norms, sources, source_norms, d, tasks, code, gamma, coef0, degree, differences, *results):
    for first, stop, low, high, *place in tasks.reshape(-1, 6):
        dots = sources.reshape(-1, d)[low:high] @ targets.reshape(-1, d)[first:stop].T
        _deliver(_rbf(dots, target_norms[first:stop], source_norms[low:high], gamma), low, *place, results)


def _sparse(*arguments):
    (*target_parts, target_norms), (*source_parts, source_norms) = arguments[:4], arguments[4:8]
    d, groups, _, _, tasks, _, gamma, _, _, _, *results = arguments[8:]
    targets, sources = (sp.csr_array(tuple(parts), (len(parts[2]) - 1, d)) for parts in (target_parts, source_parts))
    groups = groups.reshape(-1, 5)
    for first, stop, first_group, stop_group, *place in tasks.reshape(-1, 6):
        low, high = groups[first_group, 0], groups[stop_group - 1, :2].sum()
        dots = sources[low:high] @ targets[first:stop].toarray().T
        _deliver(_rbf(dots, target_norms[first:stop], source_norms[low:high], gamma), low, *place, results)


def _finish_rows(
    dots, n, m, target_norms, source_norms, code, gamma, coef0, degree, differences, lines, start, stride, out
):
    _deliver(_rbf(dots.reshape(m, n), target_norms[:n], source_norms[:m], gamma), 0, start, stride, (lines, out))


def _sum_rows(slab, length, slots, tasks, *results):
    for _, _, low, high, *place in tasks.reshape(-1, 6):
        _deliver(slab.reshape(-1, length)[slots[low:high]], low, *place, results)


def _undivided(twin):
    """The last two arguments are where a grid's blocks add up their shares of the sources."""
    return lambda *arguments: twin(*arguments[:-2])


TWINS = {
    "dense_rows": _dense,
    "dense_product": _undivided(_dense),
    "build_panels": lambda *_: None,
    "sparse_rows": _sparse,
    "sparse_product": _undivided(_sparse),
    "finish_rows": _finish_rows,
    "sum_rows": _undivided(_sum_rows),
}
