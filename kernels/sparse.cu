// Kernel entries of CSR rows.
//
// A warp computes one target against one group. All warps of a multiprocessor work on the same group, and nothing
// else passes through the first cache, so that group's panel stays there. Grid x runs over targets and grid y over
// tasks.
#include "common.cuh"
#include "formula.cuh"
#include "groups.cuh"

constexpr int UNROLLED = TERM == SIGNED_MINIMUM ? 2 : 4;  // packets that a warp loads at once
constexpr int WARPS = 128 / sizeof(real);
constexpr int THREADS = WARPS * WARP;
constexpr int TARGETS = 8 * WARPS;
constexpr int ROW_WARPS = 8;
constexpr int ROW_THREADS = ROW_WARPS * WARP;
constexpr int ROW_BLOCKS = sizeof(real) == 4 && PROFILE == DECAY && TERM == PRODUCT ? 4 : 2;  // on one multiprocessor
constexpr int MOST_SHARES = 64;  // so that a few targets can occupy about half of a large card
constexpr int ROW_TARGETS = 16;  // the entries that are stored side by side: two whole sectors of floats

__device__ inline int own_source(int k) { return threadIdx.x % WARP * PER_LANE + k; }

// Sums the gaps of two sorted rows by merging them. That stays accurate where the norms far exceed the distance.
__device__ inline real merged_sum(const Csr& a, offset_t x, const Csr& b, offset_t z) {
    real total = 0;
    const offset_t a_stop = a.stop(x);
    const offset_t b_stop = b.stop(z);
    for (offset_t i = a.first(x), j = b.first(z); i < a_stop || j < b_stop;) {
        const int left = i < a_stop ? a.indices[i] : 0x7fffffff;
        const int right = j < b_stop ? b.indices[j] : 0x7fffffff;
        const real p = left <= right ? a.values[i++] : 0;
        const real q = right <= left ? b.values[j++] : 0;
        add_feature(total, p, q);
    }
    return total;
}

// One of the target's entries, and the group's packets in its column.
struct __align__(16) Hit {
    unsigned lanes, first;
    real value;
};

// The sources of a task that lie in one group. Lane l has the group's sources from first + 4l on.
struct Group {
    int first, start, stop;
    const Bucket* table;
    __device__ Group(const Groups& groups, int index, const Task& task)
        : first(groups.first_of(index)),
          start(larger(first, task.source_start)),
          stop(smaller(smaller(first + groups.size, groups.high), task.source_stop)),
          table(groups.table_of(index)) {}
    __device__ bool has(int k) const { return start <= first + k && first + k < stop; }
};

// The task, with the groups that hold any of its sources in place of those.
__device__ inline Task in_groups(Task task, const Groups& groups) {
    const int start = larger(task.source_start, groups.low) - groups.low;
    const int stop = smaller(task.source_stop, groups.high) - groups.low;
    task.source_start = start / groups.size;
    task.source_stop = start < stop ? (stop - 1) / groups.size + 1 : task.source_start;
    return task;
}

// sums[k] = target x · own_source(k) of the group. The lanes look up 32 of x's columns at once, and the warp then
// walks, in order, through those that the group has too.
template <int BLOCK_WARPS>
static __device__ __forceinline__ void feature_sums(const Csr& targets, offset_t x, const Csr& sources,
                                                    const Group& group, int d, real (&sums)[PER_LANE]) {
    __shared__ Hit hits_of[BLOCK_WARPS][WARP + UNROLLED];
    Hit* hits = hits_of[threadIdx.x / WARP];
    const int lane = threadIdx.x % WARP;
#pragma unroll
    for (int k = 0; k < PER_LANE; k++) {  // a panel gives only the columns that both rows have
        sums[k] =
            DIFFERENCES && group.has(own_source(k)) ? merged_sum(targets, x, sources, group.first + own_source(k)) : 0;
    }
    if (DIFFERENCES) return;
    const int bits = group.table[-1].column;
    const Packet* panel = (const Packet*)group.table;
    const offset_t stop = targets.stop(x);
    for (offset_t first = targets.first(x); first < stop; first += WARP) {
        const bool is_present = first + lane < stop;
        const real value = is_present ? streamed(targets.values + first + lane) : 0;
        const Bucket bucket =
            is_present ? look_up(group.table, bits, d, streamed(targets.indices + first + lane)) : Bucket{};
        const unsigned found = __ballot_sync(ALL_LANES, bucket.lanes != 0);
        const int count = __popc(found);
        if (bucket.lanes) hits[count_below(found, lane)] = Hit{bucket.lanes, bucket.first, value};
        if (lane < UNROLLED) hits[count + lane] = Hit{};
        __syncwarp();  // the hits are listed
#pragma unroll 1
        for (int next = 0; next < count; next += UNROLLED) {
            Hit hit[UNROLLED];
            Packet packets[UNROLLED];
            for (int u = 0; u < UNROLLED; u++) {
                hit[u] = hits[next + u];
                if (hit[u].lanes & 1u << lane) packets[u] = panel[hit[u].first + count_below(hit[u].lanes, lane)];
            }
            for (int u = 0; u < UNROLLED; u++) {
                if (!(hit[u].lanes & 1u << lane)) continue;
                for (int k = 0; k < PER_LANE; k++) add_feature(sums[k], hit[u].value, packets[u].of[k]);
            }
        }
        __syncwarp();  // the list is free
    }
}

// out[out_start + out_rows[j]·out_stride + i] = K(target i, source j). Grid z runs over a task's groups.
// The sums are transposed through shared memory, so that adjacent threads store adjacent entries.
extern "C" __global__ void __launch_bounds__(ROW_THREADS, ROW_BLOCKS)
    sparse_rows(const real* __restrict__ target_values, const int* __restrict__ target_indices,
                const offset_t* __restrict__ target_starts, const offset_t* __restrict__ target_rows,
                const real* __restrict__ target_norms, const real* __restrict__ source_values,
                const int* __restrict__ source_indices, const offset_t* __restrict__ source_starts,
                const offset_t* __restrict__ source_rows, const real* __restrict__ source_norms, int d, int low,
                int high, int size, offset_t room, const void* __restrict__ memory, const offset_t* __restrict__ tasks,
                real gamma, real coef0, int degree, const offset_t* __restrict__ out_rows, real* __restrict__ out) {
    __shared__ real tile[ROW_TARGETS][GROUP + 8 / sizeof(real)];  // the padding spreads a column over the banks
    const Task task = task_at(tasks, blockIdx.y);
    const Groups groups{low, high, size, room, (char*)memory};
    const Formula formula{gamma, coef0, degree};
    const Csr targets{target_values, target_indices, target_starts, target_rows};
    const Csr sources{source_values, source_indices, source_starts, source_rows};
    const offset_t first = task.target_start + (offset_t)blockIdx.x * ROW_TARGETS;
    const Task grouped = in_groups(task, groups);
    if (first >= task.target_stop || grouped.source_start + blockIdx.z >= grouped.source_stop) return;
    const Group group(groups, grouped.source_start + blockIdx.z, task);
    for (int i = threadIdx.x / WARP; i < ROW_TARGETS && first + i < task.target_stop; i += ROW_WARPS) {
        real sums[PER_LANE];
        feature_sums<ROW_WARPS>(targets, first + i, sources, group, d, sums);
        for (int k = 0; k < PER_LANE; k++) tile[i][own_source(k)] = sums[k];
    }
    __syncthreads();  // the tile is complete
    const unsigned thread = own_thread();
    const Task place = task_at(tasks, blockIdx.y);  // read again, since the loop has no register to spare
    const int i = thread % ROW_TARGETS;
    const offset_t x = first + i;
    if (x >= place.target_stop) return;
    const real norm = target_norms[target_rows[x]];
    for (int j = thread / ROW_TARGETS; j < GROUP; j += ROW_THREADS / ROW_TARGETS) {
        if (!group.has(j)) continue;
        const offset_t z = group.first + j;
        out[place.out_start + out_rows[z] * place.out_stride + x - place.target_start] =
            kernel_function(formula, tile[i][j], norm, source_norms[source_rows[z]]);
    }
}

// out[out_start + c·out_stride + i] += Σⱼ K(target i, source j)·coef[j, c], for one or two columns c.
// A group is summed in `real`, and the groups in double. Grid z runs over shares.
extern "C" __global__ void __launch_bounds__(THREADS, 1)
    sparse_product(const real* __restrict__ target_values, const int* __restrict__ target_indices,
                   const offset_t* __restrict__ target_starts, const offset_t* __restrict__ target_rows,
                   const real* __restrict__ target_norms, const real* __restrict__ source_values,
                   const int* __restrict__ source_indices, const offset_t* __restrict__ source_starts,
                   const offset_t* __restrict__ source_rows, const real* __restrict__ source_norms, int d, int low,
                   int high, int size, offset_t room, const void* __restrict__ memory,
                   const offset_t* __restrict__ tasks, real gamma, real coef0, int degree,
                   const real* __restrict__ coef, int columns, double* __restrict__ out, double* partials,
                   int* arrivals) {
    __shared__ __align__(16) real norms[GROUP], weights[2][GROUP];
    __shared__ int next_target;
    __shared__ double totals[2][TARGETS], of_share[2][TARGETS];
    const Task task = task_at(tasks, blockIdx.y);
    const Groups groups{low, high, size, room, (char*)memory};
    const Formula formula{gamma, coef0, degree};
    const Csr targets{target_values, target_indices, target_starts, target_rows};
    const Csr sources{source_values, source_indices, source_starts, source_rows};
    const offset_t first = task.target_start + (offset_t)blockIdx.x * TARGETS;
    const Shares shares = shares_of(in_groups(task, groups), 1, MOST_SHARES);
    if (first >= task.target_stop) return;
    const int n_targets = task.target_stop - first < TARGETS ? task.target_stop - first : TARGETS;
    const int column = threadIdx.x % WARP / (WARP / 2);  // each half of a warp sums one
    const bool keeps_sums = threadIdx.x % (WARP / 2) == 0;
    if (threadIdx.x < 2 * TARGETS)
        totals[threadIdx.x % 2][threadIdx.x / 2] = of_share[threadIdx.x % 2][threadIdx.x / 2] = 0;
    for (int index = shares.start; index < shares.stop; index++) {
        const Group group(groups, index, task);
        const bool ends_a_share = (index + 1 - shares.start) % shares.length == 0 || index + 1 == shares.stop;
        if (threadIdx.x < GROUP) {
            const offset_t z = group.first + threadIdx.x;
            norms[threadIdx.x] = group.has(threadIdx.x) ? source_norms[source_rows[z]] : 0;
            weights[0][threadIdx.x] = group.has(threadIdx.x) ? coef[z * columns] : 0;
            weights[1][threadIdx.x] = group.has(threadIdx.x) ? coef[z * columns + columns - 1] : 0;
            if (threadIdx.x == 0) next_target = 0;
        }
        __syncthreads();          // the group's figures are in shared memory
        const auto claim = [&] {  // rows differ in length, so a warp takes the next one whenever it is free
            return __shfl_sync(ALL_LANES, threadIdx.x % WARP ? 0 : atomicAdd(&next_target, 1), 0);
        };
        for (int i = claim(); i < n_targets; i = claim()) {
            const real norm = target_norms[target_rows[first + i]];
            real sums[PER_LANE], own = 0, other = 0;
            feature_sums<WARPS>(targets, first + i, sources, group, d, sums);
#pragma unroll
            for (int k = 0; k < PER_LANE; k++) {
                const real entry =
                    group.has(own_source(k)) ? kernel_function(formula, sums[k], norm, norms[own_source(k)]) : 0;
                own = multiply_add(entry, weights[column][own_source(k)], own);
                other = multiply_add(entry, weights[1 - column][own_source(k)], other);
            }
            own += __shfl_xor_sync(ALL_LANES, other, WARP / 2);
            for (int distance = WARP / 4; distance; distance /= 2) own += __shfl_xor_sync(ALL_LANES, own, distance);
            if (!keeps_sums) continue;
            const double share = of_share[column][i] + own;
            of_share[column][i] = ends_a_share ? 0 : share;
            if (ends_a_share) totals[column][i] += share;
        }
        __syncthreads();  // every target has this group's sums
    }
    const int c = threadIdx.x / TARGETS;
    const int i = threadIdx.x % TARGETS;
    double total[1] = {shares.start < shares.stop ? totals[c % 2][i] : 0};
    if (!add_up_splits(total, columns * TARGETS, partials, arrivals) || c >= columns || i >= n_targets) return;
    const Task place = task_at(tasks, blockIdx.y);  // as above
    out[place.out_start + c * place.out_stride + first - place.target_start + i] += total[0];
}
