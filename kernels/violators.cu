// The max-violating-pair reduction for a batch of problems. It is a round's one pass over the gradient, so it also
// counts the idle variables and the violators, and gives each variable its key.
// A problem's variables are dealt to its slices in turn, and each deal gives every slice one variable.
#include "round.cuh"

constexpr int THREADS = 256;
constexpr int WARPS = THREADS / WARP;
constexpr int DEALS = THREADS / SLICES;  // that a block reads at a time
constexpr int ANY_RISE = 5;
constexpr int ANY_FALL = 10;
constexpr int FREE_KEY = 1;

__device__ inline void note(Slice& slice, const Plan& plan, offset_t position, double v, int flag) {
#pragma unroll
    for (int side = 0; side < MOST_SIDES; side++) {
        const double sign = side % 2 == 0 ? 1 : -1;
        const double value = sign * v;
        if ((flag >> side & 1) && value > slice.winners[side].value) slice.winners[side] = Candidate{value, position};
        if (flag == 1 << side) {
            slice.idle += value < -plan.extremes[side ^ 1];
            slice.violators += value > sign * plan.offsets[side / 2] + plan.tol;
        }
    }
}

// A change is position·256 + flags, or negative for none.
extern "C" __global__ void __launch_bounds__(THREADS)
    set_flags(const offset_t* __restrict__ changes, offset_t count, unsigned char* __restrict__ flags) {
    const offset_t k = (offset_t)blockIdx.x * THREADS + threadIdx.x;
    if (k < count && changes[k] >= 0) flags[changes[k] >> 8] = changes[k] & 255;
}

// The gradient is v = first_v − sums[sum_at]. `scales` is read only if `is_scaled`. Grid x runs over slices and then
// over their parts, which divide the deals, and y over problems. `found` has SLICES places for each block, and gets
// each slice's parts.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    violating_pairs(const double* __restrict__ first_v, unsigned char* flags, const offset_t* __restrict__ sum_at,
                    const double* __restrict__ sums, const double* __restrict__ seed_rows,
                    const double* __restrict__ scales, int is_scaled, const void* __restrict__ plans,
                    const offset_t* __restrict__ starts, int looks_ahead, int* __restrict__ keys,
                    void* __restrict__ found) {
    __shared__ Slice of_warp[WARPS][SLICES];
    const Plan plan = ((const Plan*)plans)[blockIdx.y];
    const offset_t stop = starts[blockIdx.y + 1];
    const unsigned slices = plan.slices;
    const int parts = parts_of(plan, gridDim.x);
    if (blockIdx.x >= parts * blocks_across(plan)) return;
    const unsigned across = blockIdx.x % blocks_across(plan);
    const unsigned part = blockIdx.x / blocks_across(plan);
    Slice own = empty_slice();
    const unsigned slice = across * SLICES + threadIdx.x % SLICES;
    const offset_t deal = part * DEALS + threadIdx.x / SLICES;
    const offset_t step = parts * DEALS * plan.slices;
    for (offset_t p = starts[blockIdx.y] + deal * slices + slice; slice < slices && p < stop; p += step) {
        const offset_t at = sum_at[p];
        const double v = first_v[p] - sums[at];
        const int flag = flags[p] % CHOSEN;
        const bool was_chosen = flags[p] != flag;
        const int open_flag = was_chosen && looks_ahead ? 0 : flag;
        if (was_chosen) flags[p] = flag;
        note(own, plan, p, v, open_flag);
        own.idle += flag == 0;
        int key = flag & flag >> 1 ? FREE_KEY : 0;
        if (plan.seed >= 0) {
            const float nearness = seed_rows[at] * (is_scaled ? scales[p] : 1.0);
            const bool wants_to_rise = v > (flag >> 2 ? plan.offsets[1] : plan.offsets[0]);
            const int near_key = __float_as_int(nearness) >> 1 & (WINNER - 1);
            key = near_key > FREE_KEY ? near_key : FREE_KEY + 1;
            if (!(open_flag & (wants_to_rise ? ANY_RISE : ANY_FALL))) key = 0;
        }
        keys[p] = key;
    }
    for (int distance = SLICES; distance < WARP; distance *= 2) merge(own, of_other_lane(own, distance));
    if (threadIdx.x % WARP < SLICES) of_warp[threadIdx.x / WARP][threadIdx.x % WARP] = own;
    __syncthreads();  // every warp's winners are in shared memory
    if (threadIdx.x >= SLICES || slice >= slices) return;
    for (int warp = 1; warp < WARPS; warp++) merge(own, of_warp[warp][threadIdx.x]);
    ((Slice*)found)[blockIdx.y * gridDim.x * SLICES + slice * parts + part] = own;
}
