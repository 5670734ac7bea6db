// Kernel entries of dense rows. A block computes a tile of TARGETS × SOURCES, and its threads keep the entries in
// registers. Grid x runs over targets, and grid y over tasks.
//
// -DTENSOR chooses the tile. Either one gives a `Tile`, whose add_features(first source, sums) adds up sums[j][i] for
// a thread's own_source(j) and own_target(i). It must be called for consecutive tiles, with a barrier between.
// The threads with the same targets form PAIRS of lanes that lie TWIN_LANE apart.
//
// -DTARGETS may be narrow, which makes more blocks of a small job. It changes no bit of a result, since the sources
// fall to the threads in the same way.
#include "common.cuh"
#include "formula.cuh"
#if TENSOR
#include "tensor_tile.cuh"
#else
#include "plain_tile.cuh"
#endif

struct __align__(16) Source {
    real norm, unit, first, last;  // the last two are its coefficients
};

// Of the tile's targets and sources. They are first read after the barrier in add_features.
__shared__ __align__(16) real norms[TARGETS];
__shared__ Source figures[SOURCES];

__device__ inline void read_norms(const real* of_tile, int n_targets) {
    if (threadIdx.x < TARGETS) norms[threadIdx.x] = threadIdx.x < n_targets ? of_tile[threadIdx.x] : 0;
}

__device__ inline real entry_of(const Formula& formula, real sum, real target_norm, const Source& source) {
    return kernel_function(formula, sum * unit_of(target_norm) * (TENSOR ? source.unit : 1), target_norm, source.norm);
}

// How many of the task's targets lie in the tile that starts at `first`. It is not positive beyond the task's end.
__device__ inline int targets_in_tile(const Task& task, offset_t first) {
    return task.target_stop - first < TARGETS ? task.target_stop - first : TARGETS;
}

// out[out_start + out_rows[j]·out_stride + i] = K(target i, source j). Grid z divides the sources.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    dense_rows(const real* __restrict__ targets, const real* __restrict__ target_norms,
               const real* __restrict__ sources, const real* __restrict__ source_norms, int d,
               const offset_t* __restrict__ tasks, real gamma, real coef0, int degree,
               const offset_t* __restrict__ out_rows, real* __restrict__ out) {
    __shared__ offset_t row_starts[SOURCES];
    const Task task = task_at(tasks, blockIdx.y);
    const Formula formula{gamma, coef0, degree};
    const offset_t target = task.target_start + (offset_t)blockIdx.x * TARGETS;
    const Shares shares = shares_of(task, SOURCES, gridDim.z);
    const int n_targets = targets_in_tile(task, target);
    if (n_targets <= 0 || shares.start >= shares.stop) return;
    Tile tile(targets, target, n_targets, sources, shares.start, shares.stop, d);
    read_norms(target_norms + target, n_targets);
    for (int source = shares.start; source < shares.stop; source += SOURCES) {
        const unsigned place = own_thread();
        const offset_t z = source + place;
        __syncthreads();  // the last tile's figures have been read
        if (place < SOURCES && z < shares.stop) {
            const Task again = task_at(tasks, blockIdx.y);  // read again, since the loop has no register to spare
            figures[place] = Source{source_norms[z], unit_of(source_norms[z])};
            row_starts[place] = again.out_start + out_rows[z] * again.out_stride + (offset_t)blockIdx.x * TARGETS;
        }
        real sums[OWN_SOURCES][OWN_TARGETS] = {};
        tile.add_features(source, sums);
        const unsigned thread = own_thread();
#pragma unroll
        for (int j = 0; j < OWN_SOURCES; j++) {
            if (source + own_source(thread, j) >= shares.stop) break;
            real* row = out + row_starts[own_source(thread, j)];
#pragma unroll
            for (int i = 0; i < OWN_TARGETS; i++) {
                const real entry =
                    entry_of(formula, sums[j][i], norms[own_target(thread, i)], figures[own_source(thread, j)]);
                if (own_target(thread, i) < n_targets) row[own_target(thread, i)] = entry;
            }
        }
    }
}

// Thread c·TARGETS + i gets the sum over all threads of their part of column c and target i. The two lanes of a pair
// first swap a column each. The caller needs a barrier between two calls.
static __device__ __forceinline__ real sum_over_threads(unsigned thread, const real (&parts)[2][OWN_TARGETS]) {
    __shared__ __align__(16) real of_pairs[PAIRS][2 * TARGETS];
    const int column = thread / TWIN_LANE % 2;
#pragma unroll
    for (int i = 0; i < OWN_TARGETS; i++) {
        const real received = __shfl_xor_sync(ALL_LANES, column ? parts[0][i] : parts[1][i], TWIN_LANE);
        of_pairs[own_pair(thread)][column * TARGETS + own_target(thread, i)] =
            (column ? parts[1][i] : parts[0][i]) + received;
    }
    __syncthreads();  // every pair's sums are in shared memory
    real sum = 0;
    for (int pair = 0; pair < PAIRS; pair++) sum += of_pairs[pair][thread % (2 * TARGETS)];
    return sum;
}

// out[out_start + c·out_stride + i] += Σⱼ K(target i, source j)·coef[j, c], for one or two columns c.
// No kernel entry leaves the registers. A tile is summed in `real`, since double is slow on most cards, and the tiles
// in double. Grid z runs over shares.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    dense_product(const real* __restrict__ targets, const real* __restrict__ target_norms,
                  const real* __restrict__ sources, const real* __restrict__ source_norms, int d,
                  const offset_t* __restrict__ tasks, real gamma, real coef0, int degree, const real* __restrict__ coef,
                  int columns, double* __restrict__ out, double* partials, int* arrivals) {
    __shared__ double totals[THREADS], of_share[THREADS];  // each thread's own: the loop has no register to spare
    const Task task = task_at(tasks, blockIdx.y);
    const Shares shares = shares_of(task, SOURCES, MOST_SHARES);
    const Formula formula{gamma, coef0, degree};
    const offset_t target = task.target_start + (offset_t)blockIdx.x * TARGETS;
    const int n_targets = targets_in_tile(task, target);
    if (n_targets <= 0) return;
    const auto own_figures = [&](unsigned thread, int source) {
        const offset_t z = source + thread;
        if (thread >= SOURCES || z >= shares.stop) return Source{};
        return Source{source_norms[z], unit_of(source_norms[z]), coef[z * columns], coef[z * columns + columns - 1]};
    };
    Tile tile(targets, target, n_targets, sources, shares.start, shares.stop, d);
    read_norms(target_norms + target, n_targets);
    if (threadIdx.x < SOURCES) figures[threadIdx.x] = own_figures(threadIdx.x, shares.start);
    totals[threadIdx.x] = 0;
    for (int start = shares.start; start < shares.stop; start += shares.length) {
        of_share[own_thread()] = 0;
        for (int source = start; source < shares.stop_of(start); source += SOURCES) {
            real sums[OWN_SOURCES][OWN_TARGETS] = {}, parts[2][OWN_TARGETS] = {};
            tile.add_features(source, sums);
            const unsigned thread = own_thread();
            const Source following = own_figures(thread, source + SOURCES);
#pragma unroll
            for (int j = 0; j < OWN_SOURCES; j++) {
                if (j % 4 == 0 && source + own_source(thread, j) >= shares.stop)
                    break;  // an absent source counts 0 times
                const Source z = figures[own_source(thread, j)];
#pragma unroll
                for (int i = 0; i < OWN_TARGETS; i++) {
                    const real entry = entry_of(formula, sums[j][i], norms[own_target(thread, i)], z);
                    parts[0][i] = multiply_add(entry, z.first, parts[0][i]);
                    parts[1][i] = multiply_add(entry, z.last, parts[1][i]);
                }
            }
            of_share[thread] += sum_over_threads(thread, parts);
            if (thread < SOURCES) figures[thread] = following;
        }
        totals[own_thread()] += of_share[own_thread()];
    }
    double total[1] = {totals[threadIdx.x]};
    const int c = threadIdx.x / TARGETS;
    const int i = threadIdx.x % TARGETS;
    if (!add_up_splits(total, columns * TARGETS, partials, arrivals) || c >= columns) return;
    const Task place = task_at(tasks, blockIdx.y);  // read again, since the loop has no register to spare
    const offset_t own = (offset_t)blockIdx.x * TARGETS + i;
    if (own < place.target_stop - place.target_start) out[place.out_start + c * place.out_stride + own] += total[0];
}
