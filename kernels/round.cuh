// What the CUDA kernels that choose working sets share. gpusvm/backends/interface.py defines the terms.
#include "common.cuh"

constexpr int MOST_SIDES = 4;  // each of two groups has a rising side and a falling side
constexpr int CHOSEN = 16;
constexpr int WINNER = 1 << 30;

struct Plan {
    offset_t first, size, slices, seed;
    double goal, tol, offsets[2], extremes[MOST_SIDES];
};

struct Candidate {
    double value;       // v on a rising side, and −v on a falling one
    offset_t position;  // −1 for none
};

// What one block found in one slice.
struct Slice {
    Candidate winners[MOST_SIDES];
    int idle, violators;
};

// A block of violators.cu takes this many adjacent slices, so that its reads of v fill whole sectors.
constexpr int SLICES = 8;
constexpr int MOST_PARTS = 64;

// The blocks that it takes to cover a problem's slices once.
__device__ inline int blocks_across(const Plan& plan) { return ((int)plan.slices + SLICES - 1) / SLICES; }

// Each slice is cut into as many parts as a problem's blocks allow.
__device__ inline int parts_of(const Plan& plan, int blocks) {
    return plan.slices ? smaller(blocks / blocks_across(plan), MOST_PARTS) : 0;
}

__device__ inline double minus_infinity() { return __longlong_as_double(0xfff0000000000000ull); }

__device__ inline Slice empty_slice() {
    const Candidate none{minus_infinity(), -1};
    return Slice{{none, none, none, none}, 0, 0};
}

// The larger value wins and a tie goes to the lower position, so the order of comparisons does not matter.
// No candidate has the value −∞, except the one that stands for none.
__device__ inline Candidate better(const Candidate& a, const Candidate& b) {
    return b.value > a.value || (b.value == a.value && b.position < a.position) ? b : a;
}

__device__ inline void merge(Slice& slice, const Slice& other) {
#pragma unroll
    for (int side = 0; side < MOST_SIDES; side++)
        slice.winners[side] = better(slice.winners[side], other.winners[side]);
    slice.idle += other.idle;
    slice.violators += other.violators;
}

__device__ inline Slice of_other_lane(const Slice& slice, int distance) {
    Slice other;
#pragma unroll
    for (int side = 0; side < MOST_SIDES; side++) {
        other.winners[side].value = __shfl_xor_sync(ALL_LANES, slice.winners[side].value, distance);
        other.winners[side].position = __shfl_xor_sync(ALL_LANES, slice.winners[side].position, distance);
    }
    other.idle = __shfl_xor_sync(ALL_LANES, slice.idle, distance);
    other.violators = __shfl_xor_sync(ALL_LANES, slice.violators, distance);
    return other;
}
