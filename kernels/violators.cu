// The max-violating-pair reduction for a batch of problems, fused with the last step of the gradient's update.
// A problem's variables are dealt to its slices in turn.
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

// A line of the table of problems: where its variables, its slices and its changes begin. The next line ends them.
enum Column { VARIABLES, SLICE_START, CHANGES, COLUMNS };
constexpr int MOST_LINES = 4;

// v = first_v − sums[sum_at], and a change is position·256 + flags. Among the variables whose flags have its bit, an
// even line finds each slice's arg-max of v and an odd line its arg-min. `out` gets all positions, then all values,
// then v at `watched`, so that one copy brings the host all that it needs.
// Grid y runs over problems. A block owns its slices' variables, so it alone sets and reads their flags.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    violating_pairs(const double* __restrict__ first_v, unsigned char* flags, const offset_t* __restrict__ sum_at,
                    const double* __restrict__ sums, const offset_t* __restrict__ problems,
                    const offset_t* __restrict__ changes, int lines, const offset_t* __restrict__ watched,
                    offset_t n_watched, double* __restrict__ out) {
    __shared__ Candidate of_warp[MOST_LINES][WARPS][SLICES];
    const offset_t *own = problems + COLUMNS * (offset_t)blockIdx.y, *next = own + COLUMNS;
    const offset_t width = problems[COLUMNS * (offset_t)gridDim.y + SLICE_START], results = lines * width;
    const offset_t thread = ((offset_t)blockIdx.y * gridDim.x + blockIdx.x) * THREADS + threadIdx.x;
    for (offset_t k = thread; k < n_watched; k += (offset_t)gridDim.y * gridDim.x * THREADS) {
        out[2 * results + k] = first_v[watched[k]] - sums[sum_at[watched[k]]];
    }
    const int slices = next[SLICE_START] - own[SLICE_START], slice = blockIdx.x * SLICES + threadIdx.x % SLICES;
    if (blockIdx.x * SLICES >= slices) return;
    for (offset_t k = own[CHANGES] + threadIdx.x; k < next[CHANGES]; k += THREADS) {
        const offset_t p = changes[k] >> 8;
        if ((unsigned)(p - own[VARIABLES]) % slices / SLICES == blockIdx.x) flags[p] = changes[k] & 255;
    }
    __syncthreads();  // this block's flags are current

    Candidate best[MOST_LINES];
    for (int line = 0; line < MOST_LINES; line++) {
        best[line] = Candidate{__longlong_as_double(0xfff0000000000000ull), -1};  // −∞
    }
    const offset_t stop = slice < slices ? next[VARIABLES] : 0, step = (offset_t)(THREADS / SLICES) * slices;
    for (offset_t p = own[VARIABLES] + slice + (offset_t)(threadIdx.x / SLICES) * slices; p < stop; p += step) {
        const double v = first_v[p] - sums[sum_at[p]];
        const int flag = flags[p];
#pragma unroll
        for (int line = 0; line < MOST_LINES; line++) {
            const double value = line % 2 == 0 ? v : -v;
            if ((flag >> line & 1) && value > best[line].value) best[line] = Candidate{value, p};
        }
    }
#pragma unroll
    for (int line = 0; line < MOST_LINES; line++) {
        if (line >= lines) break;
        for (int distance = SLICES; distance < WARP; distance *= 2) {
            const Candidate other{__shfl_xor_sync(ALL_LANES, best[line].value, distance),
                                  __shfl_xor_sync(ALL_LANES, best[line].position, distance)};
            best[line] = better(best[line], other);
        }
        if (threadIdx.x % WARP < SLICES) of_warp[line][threadIdx.x / WARP][threadIdx.x % WARP] = best[line];
    }
    __syncthreads();  // every warp's winners are in shared memory
    const int line = threadIdx.x / SLICES;
    if (line >= lines || slice >= slices) return;
    Candidate winner = of_warp[line][0][threadIdx.x % SLICES];
    for (int warp = 1; warp < WARPS; warp++) winner = better(winner, of_warp[line][warp][threadIdx.x % SLICES]);
    out[line * width + own[SLICE_START] + slice] = winner.position;
    out[results + line * width + own[SLICE_START] + slice] = line % 2 == 0 ? winner.value : -winner.value;
}
