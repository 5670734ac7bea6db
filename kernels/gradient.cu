// Applies a round to the active variables.
#include "common.cuh"

constexpr int THREADS = 256;

// v −= the first line of `sums` and G_bar += the second, each read at the variable's row.
// A change is position·256 + flags.
extern "C" __global__ void __launch_bounds__(THREADS)
    update_gradient(const double* __restrict__ sums, offset_t stride, const offset_t* __restrict__ sum_at, offset_t n,
                    const offset_t* __restrict__ changes, offset_t n_changes, double* __restrict__ v,
                    double* __restrict__ g_bar, unsigned char* __restrict__ flags) {
    const offset_t p = (offset_t)blockIdx.x * THREADS + threadIdx.x;
    if (p < n) {
        v[p] -= sums[sum_at[p]];
        g_bar[p] += sums[stride + sum_at[p]];
    }
    if (p < n_changes) flags[changes[p] >> 8] = changes[p] & 255;
}
