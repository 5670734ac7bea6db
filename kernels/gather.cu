// Reads rows of the data set where it lies on the device, in the caller's dtype. Each warp takes one row.
#include "common.cuh"
#include "halves.cuh"
#include "ptx.cuh"

constexpr int WARPS = 4;
constexpr int THREADS = WARPS * WARP;

__device__ inline double entry_of(const void* data, int is_double, offset_t at) {
    return is_double ? static_cast<const double*>(data)[at] : static_cast<const float*>(data)[at];
}

__device__ inline offset_t index_of(const void* indices, int bytes, offset_t at) {
    return bytes == 8 ? static_cast<const offset_t*>(indices)[at] : static_cast<const int*>(indices)[at];
}

__device__ inline double norm_term(double x, bool squares) { return squares ? x * x : fabs(x); }

enum IndexFault { SOUND, UNSORTED, OUTSIDE };

__device__ inline offset_t row_of_warp() { return (offset_t)blockIdx.x * WARPS + threadIdx.x / WARP; }

// values[row] = data[rows[row]] − centre, rounded once. norms[row] is Σx² or Σ|x| of the rounded values.
// With `splits`, the values are written as halves.cuh lays them out.
extern "C" __global__ void __launch_bounds__(THREADS)
    gather_dense(const void* __restrict__ data, int is_double, int d, const double* __restrict__ centre,
                 const offset_t* __restrict__ rows, offset_t count, real* __restrict__ values, real* __restrict__ norms,
                 int squares, int splits) {
    const offset_t row = row_of_warp();
    if (row >= count) return;
    const int lane = threadIdx.x % WARP;
    const offset_t first = rows[row] * d;
    const auto rounded = [&](int k) -> real { return entry_of(data, is_double, first + k) - centre[k]; };
    double norm = 0;
    for (int k = lane; k < d; k += WARP) {
        if (!splits) values[row * d + k] = rounded(k);
        norm += norm_term(rounded(k), squares);
    }
    norm = warp_sum(norm);
    if (lane == 0) norms[row] = norm;
    if (!splits) return;
    const float per_unit = 1 / unit_of(norm);
    unsigned short* halves = (unsigned short*)(values + row * chunks_in(d) * CHUNK) + lane;
    for (int k = lane; k < chunks_in(d) * CHUNK; k += CHUNK, halves += 2 * CHUNK) {
        const float x = k < d ? rounded(k) * per_unit : 0;
        halves[0] = half_of(x);
        halves[CHUNK] = half_of(x - float_of(half_of(x)));
    }
}

// The same for CSR rows, which are not centred. The host has worked out `starts`.
extern "C" __global__ void __launch_bounds__(THREADS)
    gather_sparse(const void* __restrict__ data, int is_double, const int* __restrict__ data_indices,
                  const offset_t* __restrict__ data_starts, const offset_t* __restrict__ rows, offset_t count,
                  const offset_t* __restrict__ starts, real* __restrict__ values, int* __restrict__ indices,
                  real* __restrict__ norms, int squares) {
    const offset_t row = row_of_warp();
    if (row >= count) return;
    const offset_t shift = data_starts[rows[row]] - starts[row];
    double norm = 0;
#pragma unroll 1
    for (offset_t at = starts[row] + threadIdx.x % WARP; at < starts[row + 1]; at += WARP) {
        const real rounded = entry_of(data, is_double, at + shift);
        values[at] = rounded;
        indices[at] = data_indices[at + shift];
        norm += norm_term(rounded, squares);
    }
    norm = warp_sum(norm);
    if (threadIdx.x % WARP == 0) norms[row] = norm;
}

// `figures` gets six numbers for each row x = data − origin: Σx, Σ(x − its mean)², ‖x − centre‖², Σmax(−x, 0), origin·x
// and its IndexFault. For dense rows, index_bytes is 0. Unless `centred`, the centre and the origin are not read and
// count as 0, and the second figure is 0.
extern "C" __global__ void __launch_bounds__(THREADS)
    measure_rows(const void* __restrict__ data, int is_double, const void* __restrict__ indices, int index_bytes,
                 const offset_t* __restrict__ starts, offset_t count, int d, int centred,
                 const double* __restrict__ centre, const double* __restrict__ origin, double* __restrict__ figures) {
    const offset_t row = row_of_warp();
    if (row >= count) return;
    const offset_t first = index_bytes ? starts[row] : row * d;
    const offset_t length = index_bytes ? starts[row + 1] - first : d;
    const double pivot = centred ? entry_of(data, is_double, first) - origin[0] : 0;  // moments about it do not cancel
    double total = 0;
    double squares = 0;
    double spread = 0;
    double negatives = 0;
    double along = 0;
    bool unsorted = false;
    bool outside = false;
    for (offset_t k = threadIdx.x % WARP; k < length; k += WARP) {
        const double shift = centred ? origin[k] : 0;
        const double x = entry_of(data, is_double, first + k) - shift;
        const double away = centred ? x - centre[k] : x;
        total += x - pivot;
        squares += (x - pivot) * (x - pivot);
        spread += away * away;
        negatives += fmax(-x, 0.0);
        along += shift * x;
        if (index_bytes == 0) continue;
        const offset_t column = index_of(indices, index_bytes, first + k);
        outside |= column < 0 || column >= d;
        unsorted |= k > 0 && column <= index_of(indices, index_bytes, first + k - 1);
    }
    total = warp_sum(total);
    squares = warp_sum(squares);
    spread = warp_sum(spread);
    negatives = warp_sum(negatives);
    along = warp_sum(along);
    outside = __ballot_sync(ALL_LANES, outside);
    unsorted = __ballot_sync(ALL_LANES, unsorted);
    if (threadIdx.x % WARP != 0) return;
    figures[row] = total + length * pivot;
    figures[count + row] = centred ? squares - total * total / length : 0;
    figures[2 * count + row] = spread;
    figures[3 * count + row] = negatives;
    figures[4 * count + row] = along;
    figures[5 * count + row] = outside ? OUTSIDE : unsorted ? UNSORTED : SOUND;
}
