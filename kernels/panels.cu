// Spreads each group of sparse sources into its panel.
#include "common.cuh"
#include "groups.cuh"

constexpr int BUILDERS = 1024;
constexpr int BUCKETS_PER_ENTRY = 4;  // a warp waits for the longest of its 32 searches

// Calls visit(the source's number in the group, entry) for all entries. Each warp takes one source at a time.
template <typename Visit>
__device__ inline void for_entries(const Csr& sources, int first, int count, Visit visit) {
    for (int row = threadIdx.x / WARP; row < count; row += BUILDERS / WARP) {
        const offset_t stop = sources.stop(first + row);
        for (offset_t at = sources.first(first + row) + threadIdx.x % WARP; at < stop; at += WARP) visit(row, at);
    }
}

// One block builds each group's panel. Where a column's packets lie depends on the order of the threads, but no result
// does.
extern "C" __global__ void __launch_bounds__(BUILDERS, 1)
    build_panels(const real* __restrict__ values, const int* __restrict__ indices, const offset_t* __restrict__ starts,
                 const offset_t* __restrict__ rows, int d, int low, int high, int size, offset_t room, void* memory) {
    const Csr sources{values, indices, starts, rows};
    const Groups groups{low, high, size, room, (char*)memory};
    __shared__ int next_packet;
    const int first = groups.first_of(blockIdx.x);
    const int count = smaller(size, high - first);
    offset_t entries = 0;
    for (int row = threadIdx.x % WARP; row < count; row += WARP)
        entries += sources.stop(first + row) - sources.first(first + row);
    entries = warp_sum(entries);
    int bits = 1;
    while (((offset_t)1 << bits) < d && ((offset_t)1 << bits) < BUCKETS_PER_ENTRY * entries) bits++;
    const offset_t n_buckets = (offset_t)1 << bits;
    Bucket* table = groups.table_of(blockIdx.x);
    Packet* panel = (Packet*)table;
    const int first_packet = n_buckets * sizeof(Bucket) / sizeof(Packet);
    if (threadIdx.x == 0) {
        next_packet = first_packet;
        table[-1].column = bits;
    }
    for (offset_t k = threadIdx.x; k < n_buckets; k += BUILDERS) table[k] = Bucket{EMPTY};
    __syncthreads();  // the table is empty
    for_entries(sources, first, count, [&](int row, offset_t at) {
        for (offset_t probe = 0; probe < n_buckets; probe++) {
            Bucket& bucket = table[place_of(indices[at], probe, bits, d)];
            const int column = atomicCAS(&bucket.column, EMPTY, indices[at]);
            if (column != EMPTY && column != indices[at]) continue;
            atomicOr(&bucket.lanes, 1u << row / PER_LANE);
            break;
        }
    });
    __syncthreads();  // every column has its lanes
    for (offset_t k = threadIdx.x; k < n_buckets; k += BUILDERS) {
        if (const int own = __popc(table[k].lanes)) table[k].first = atomicAdd(&next_packet, own);
    }
    __syncthreads();  // every column has its packets
    for (int k = first_packet + threadIdx.x; k < next_packet; k += BUILDERS) panel[k] = Packet{};
    __syncthreads();  // the panel is zero
    for_entries(sources, first, count, [&](int row, offset_t at) {
        const Bucket bucket = look_up(table, bits, d, indices[at]);
        if (bucket.lanes)
            panel[bucket.first + count_below(bucket.lanes, row / PER_LANE)].of[row % PER_LANE] = values[at];
    });
}
