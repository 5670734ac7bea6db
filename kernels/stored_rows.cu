// Sums of kernel rows that lie in device memory: in the row cache, or stored for many columns of coefficients.
#include "common.cuh"

constexpr int THREADS = 128;
constexpr int COLUMNS = 4;
constexpr int ROWS_PER_FLUSH = 32;  // this many are summed in `real` before the sum is added to a double
constexpr int MOST_SHARES = 16;     // more would not fit the room for partial sums

// out[out_start + c·out_stride + i] += Σⱼ slab[offsets[j] + i]·coef[j, c], over a task's sources j.
// Grid x runs over a task's targets, once for each group of four columns, grid y over tasks, and grid z over shares.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    sum_rows(const real* __restrict__ slab, const offset_t* __restrict__ offsets, const offset_t* __restrict__ tasks,
             const real* __restrict__ coef, int columns, double* __restrict__ out, double* partials, int* arrivals) {
    const Task task = task_at(tasks, blockIdx.y);
    const Shares shares = shares_of(task, ROWS_PER_FLUSH, MOST_SHARES);
    const int groups = (columns + COLUMNS - 1) / COLUMNS;
    const int column = blockIdx.x % groups * COLUMNS;
    const offset_t i = (offset_t)(blockIdx.x / groups) * THREADS + threadIdx.x;
    const bool is_target = i < task.target_stop - task.target_start;
    double totals[COLUMNS] = {};
    for (int start = shares.start; start < shares.stop && is_target; start += shares.length) {
        double share[COLUMNS] = {};
        for (int first = start; first < shares.stop_of(start); first += ROWS_PER_FLUSH) {
            const int stop = smaller(first + ROWS_PER_FLUSH, shares.stop);
            real recent[COLUMNS] = {};
#pragma unroll 8
            for (int j = first; j < stop; j++) {
                const real entry = slab[offsets[j] + i];
                for (int c = 0; c < COLUMNS; c++) {
                    if (column + c < columns) recent[c] += entry * coef[(offset_t)j * columns + column + c];
                }
            }
            for (int c = 0; c < COLUMNS; c++) share[c] += recent[c];
        }
        for (int c = 0; c < COLUMNS; c++) totals[c] += share[c];
    }
    if (!add_up_splits(totals, THREADS, partials, arrivals) || !is_target) return;
    for (int c = 0; c < COLUMNS; c++) {
        if (column + c < columns) out[task.out_start + (column + c) * task.out_stride + i] += totals[c];
    }
}

// A memset would be another kind of node in a graph.
extern "C" __global__ void __launch_bounds__(THREADS) clear_sums(double* sums, offset_t count) {
    const offset_t i = (offset_t)blockIdx.x * THREADS + threadIdx.x;
    if (i < count) sums[i] = 0;
}
