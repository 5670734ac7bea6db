// What all CUDA kernels share: the dtype, the task table and the order of sums.
// Compile with -DREAL=float or -DREAL=double.
// NVRTC has no standard headers, so nothing here or in the other files includes one.

typedef REAL real;
typedef long long offset_t;  // rows × columns can pass 2^31

constexpr int WARP = 32;
constexpr unsigned ALL_LANES = 0xffffffffu;

// A row of the task table, as gpusvm/backends/interface.py defines it.
struct Task {
    offset_t target_start, target_stop, source_start, source_stop, out_start, out_stride;
};

__device__ inline Task task_at(const offset_t* tasks, unsigned index) {
    const offset_t* fields = tasks + 6 * (offset_t)index;
    return Task{fields[0], fields[1], fields[2], fields[3], fields[4], fields[5]};
}

// Every lane gets the sum, added in the same order in every run.
template <typename Number>
__device__ inline Number warp_sum(Number value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) value += __shfl_xor_sync(ALL_LANES, value, distance);
    return value;
}

// How many of these lanes lie below one.
__device__ inline int count_below(unsigned lanes, int lane) { return __popc(lanes & ((1u << lane) - 1)); }

// a·b + c with one rounding. Left to itself, the compiler might fuse the two in one CUDA kernel and not in another.
__device__ inline float multiply_add(float a, float b, float c) { return __fmaf_rn(a, b, c); }
__device__ inline double multiply_add(double a, double b, double c) { return __fma_rn(a, b, c); }

__device__ inline int smaller(int a, int b) { return a < b ? a : b; }
__device__ inline int larger(int a, int b) { return a > b ? a : b; }

// A sum over a task's sources is cut into shares, which are summed apart and then added in order. The cuts depend only
// on the number of sources. Grid z is either 1, and a block takes all shares in turn, or has a block for each share,
// which fills the card where targets are few. Both give the same bits, so no target's sum depends on its batch.
struct Shares {
    int start, stop, length;  // this block's sources, and how many make a share
    __device__ int stop_of(int first) const { return smaller(first + length, stop); }
};

// There are at most `most` shares, and their length is a multiple of `unit`. A call has far fewer than 2^31 sources.
__device__ inline Shares shares_of(const Task& task, int unit, int most) {
    const int count = task.source_stop - task.source_start;
    const int length = (count + unit * most - 1) / (unit * most) * unit;
    const int start = task.source_start + blockIdx.z * length;
    return Shares{start, smaller(start + (gridDim.z == 1 ? count : length), task.source_stop), length};
}

// Adds up the totals of the blocks that divide a task's sources. In each, the first `holders` threads have COUNT
// totals. Every block writes its totals to `partials`. The last block to arrive adds them in the order of z, so the sum
// does not depend on which block that is, and only that block returns true. `arrivals` is zero before and after. All
// threads of the block must call this.
template <int COUNT>
__device__ inline bool add_up_splits(double (&totals)[COUNT], int holders, double* partials, int* arrivals) {
    __shared__ bool is_last;
    if (gridDim.z == 1) return true;
    const offset_t tile = (offset_t)blockIdx.y * gridDim.x + blockIdx.x;
    volatile double* tile_partials = partials + tile * gridDim.z * COUNT * holders + threadIdx.x;
    const bool holds = threadIdx.x < holders;
    for (int c = 0; c < COUNT; c++) {
        if (holds) tile_partials[(blockIdx.z * COUNT + c) * holders] = totals[c];
    }
    __threadfence();
    __syncthreads();  // other blocks can see this one's totals
    if (threadIdx.x == 0) {
        is_last = atomicAdd(&arrivals[tile], 1) == gridDim.z - 1;
        if (is_last) arrivals[tile] = 0;
        __threadfence();
    }
    __syncthreads();  // every thread knows whether this block is the last
    if (!is_last || !holds) return is_last;
    for (int c = 0; c < COUNT; c++) totals[c] = 0;
    for (int z = 0; z < gridDim.z; z++) {
        for (int c = 0; c < COUNT; c++) totals[c] += tile_partials[(z * COUNT + c) * holders];
    }
    return true;
}
