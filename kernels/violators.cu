// The max-violating-pair reduction, on interleaved slices of the active set: position p is in slice p %
// slices.
#include "common.cuh"

constexpr int THREADS = 256, WARPS = THREADS / WARP;
constexpr int SLICES = 8;  // neighbouring slices that a block takes, so that its reads of v fill whole sectors

struct Candidate {
    double value;
    offset_t position;  // −1 for none
};

// The larger value wins and a tie goes to the lower position, so the order of comparisons does not matter.
__device__ inline Candidate better(const Candidate& a, const Candidate& b) {
    const bool b_wins =
        b.position >= 0 && (a.position < 0 || b.value > a.value || (b.value == a.value && b.position < a.position));
    return b_wins ? b : a;
}

// Grid y is the line: among the variables whose flags have that bit, an even line finds each slice's arg-max
// of v and an odd line its arg-min. `out` gets all positions, then all values, then v at `watched`, so that
// one copy brings the host all that it needs.
extern "C" __global__ void __launch_bounds__(THREADS)
    violating_pairs(const double* __restrict__ v, const unsigned char* __restrict__ flags, offset_t n, int slices,
                    const offset_t* __restrict__ watched, int n_watched, double* __restrict__ out) {
    __shared__ Candidate of_warp[WARPS][SLICES];
    const int line = blockIdx.y, slice = blockIdx.x * SLICES + threadIdx.x % SLICES, results = gridDim.y * slices;
    const double sign = line % 2 == 0 ? 1 : -1, worst = __longlong_as_double(0xfff0000000000000ull);  // −∞

    Candidate best{worst, -1};
    const offset_t first = slice < slices ? slice + (offset_t)(threadIdx.x / SLICES) * slices : n;
    for (offset_t p = first; p < n; p += (offset_t)(THREADS / SLICES) * slices) {
        if ((flags[p] >> line & 1) && sign * v[p] > best.value) best = Candidate{sign * v[p], p};
    }
    for (int distance = SLICES; distance < WARP; distance *= 2) {
        const Candidate other{__shfl_xor_sync(ALL_LANES, best.value, distance),
                              __shfl_xor_sync(ALL_LANES, best.position, distance)};
        best = better(best, other);
    }
    if (threadIdx.x % WARP < SLICES) of_warp[threadIdx.x / WARP][threadIdx.x % WARP] = best;
    __syncthreads();  // every warp's winners are in shared memory
    if (threadIdx.x < SLICES && slice < slices) {
        for (int warp = 1; warp < WARPS; warp++) best = better(best, of_warp[warp][threadIdx.x]);
        out[line * slices + slice] = best.position;
        out[results + line * slices + slice] = sign * best.value;
    }
    for (int k = blockIdx.x * THREADS + threadIdx.x; line == 0 && k < n_watched; k += gridDim.x * THREADS) {
        out[2 * results + k] = v[watched[k]];
    }
}
