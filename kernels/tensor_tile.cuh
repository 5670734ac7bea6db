// The tile for tensor cores, on rows that halves.cuh has split. Without the term that lies below float32's last bit,
//
//     x·z / (the two units) = Σ hiₓ·lo_z + Σ loₓ·hi_z + Σ hiₓ·hi_z
//
// A tensor core truncates as it adds, and over a long row that error would build up on one side. So each chunk is
// summed from zero, its small terms first, and then added to an ordinary float32 sum.
#include "halves.cuh"

constexpr int BLOCKS = 1;     // on one multiprocessor
constexpr int SOURCES = 256;  // 128 was a seventh slower on an H200
constexpr int TARGET_WARPS = 2;
constexpr int PAIRS = 8;
constexpr int TWIN_LANE = 1;
constexpr int SOURCE_WARPS = 4;
constexpr int THREADS = TARGET_WARPS * SOURCE_WARPS * WARP;
constexpr int WARP_TARGETS = TARGETS / TARGET_WARPS;
constexpr int OWN_TARGETS = WARP_TARGETS / 8;
constexpr int OWN_SOURCES = SOURCES / SOURCE_WARPS / 4;
constexpr int STRIP = 8 * SOURCE_WARPS;  // the sources of one product in each warp
constexpr int MOST_SHARES = 32;          // so that a few tiles of targets fill a large card
constexpr int PIECES = CHUNK_BYTES / 16;
constexpr int PASS = THREADS / PIECES;  // rows that the block copies with one instruction
constexpr int STAGE_BYTES = (TARGETS + SOURCES) * CHUNK_BYTES;

__device__ inline int source_warp(unsigned thread) { return thread / WARP % SOURCE_WARPS; }
__device__ inline int first_target_of(unsigned thread) { return thread / (WARP * SOURCE_WARPS) * WARP_TARGETS; }
__device__ inline int own_target(unsigned thread, int i) { return first_target_of(thread) + 8 * i + thread % WARP / 4; }
__device__ inline int own_source(unsigned thread, int j) {
    return j / 2 * STRIP + 8 * source_warp(thread) + thread % 4 * 2 + j % 2;
}
__device__ inline int own_pair(unsigned thread) { return 2 * source_warp(thread) + thread / 2 % 2; }

// Where a row's piece of 16 bytes lies in a stage. Eight rows have the same piece in different banks.
__device__ inline int staged_at(int row, int piece) { return row * CHUNK_BYTES + (piece ^ row % PIECES) * 16; }

// The chunks pass through a ring of stages in shared memory. The copies run ahead of the sums, into the next tile too.
struct Tile {
    const char *targets, *sources;  // of the tile that is being copied
    int n_targets, sources_left, stop;
    unsigned row_bytes, next_byte = 0, read = 0;

    __device__ Tile(const real* all_targets, offset_t target, int n_targets, const real* all_sources, int source,
                    int stop, int d)
        : n_targets(n_targets), sources_left(stop - source), stop(stop), row_bytes(chunks_in(d) * CHUNK_BYTES) {
        targets = (const char*)all_targets + target * row_bytes;
        sources = (const char*)all_sources + (offset_t)source * row_bytes;
        for (int stage = 0; stage < STAGES - 1; stage++) copy_next_chunk(stage);
    }

    // The rows of a tile have fewer than 2^32 bytes.
    template <int ROWS>
    __device__ __forceinline__ void copy(shared_address to, const char* from, int count) const {
        const int own_row = threadIdx.x / PIECES;
        const int piece = threadIdx.x % PIECES;
        from += own_row * row_bytes + next_byte + 16 * piece;
#pragma unroll
        for (int row = 0; row < ROWS; row += PASS, from += PASS * row_bytes) {
            start_copy(to + row * CHUNK_BYTES + staged_at(own_row, piece), from, own_row < count - row);
        }
    }

    __device__ __forceinline__ void copy_next_chunk(unsigned stage) {
        if (sources_left > 0) {
            copy<TARGETS>(launch_memory() + stage * STAGE_BYTES, targets, n_targets);
            copy<SOURCES>(launch_memory() + stage * STAGE_BYTES + TARGETS * CHUNK_BYTES, sources, sources_left);
        }
        close_group_of_copies();
        next_byte += CHUNK_BYTES;
        if (next_byte == row_bytes) {
            next_byte = 0;
            sources += SOURCES * row_bytes;
            sources_left -= SOURCES;
        }
    }

    __device__ __forceinline__ void add_features(int source, real (&sums)[OWN_SOURCES][OWN_TARGETS]) {
#pragma unroll 1
        for (unsigned byte = 0; byte < row_bytes; byte += CHUNK_BYTES) {
            wait_for_groups_of_copies<STAGES - 2>();
            __syncthreads();  // this stage is complete, and the one before it is free
            add_chunk(launch_memory() + read * STAGE_BYTES, stop - source, sums);
            read = (read + 1) % STAGES;
        }
    }

    // A row's pieces are its his (0 to 3) and its los (4 to 7), and a product takes two pieces.
    __device__ __forceinline__ void add_chunk(shared_address stage, int n_sources,
                                              real (&sums)[OWN_SOURCES][OWN_TARGETS]) {
        const int lane = threadIdx.x % WARP;
        const int warp = source_warp(threadIdx.x);
        const int first_target = first_target_of(threadIdx.x);
        unsigned x[OWN_TARGETS / 2][4][4];
#pragma unroll
        for (int k = 0; k < 4; k++) {
            const shared_address first = stage + staged_at(first_target + lane % 16, 2 * k + lane / 16);
#pragma unroll
            for (int m = 0; m < OWN_TARGETS / 2; m++) load_matrices(x[m][k], first + 16 * m * CHUNK_BYTES);
        }
        const int row = TARGETS + 8 * warp + lane % 8;
#pragma unroll
        for (int n = 0; n < OWN_SOURCES / 2; n++) {
            if (n && n % 2 == 0 && n * STRIP >= n_sources) break;  // a last tile is often far from full
            unsigned hi[4], lo[4];
            load_matrices(lo, stage + n * STRIP * CHUNK_BYTES + staged_at(row, 4 + lane / 8));
            load_matrices(hi, stage + n * STRIP * CHUNK_BYTES + staged_at(row, lane / 8));
#pragma unroll
            for (int m = 0; m < OWN_TARGETS / 2; m++) {
                float sum[4] = {};
                for (int k = 0; k < 2; k++) multiply_matrices(sum, x[m][k], lo[2 * k], lo[2 * k + 1]);
                for (int k = 0; k < 2; k++) multiply_matrices(sum, x[m][2 + k], hi[2 * k], hi[2 * k + 1]);
                for (int k = 0; k < 2; k++) multiply_matrices(sum, x[m][k], hi[2 * k], hi[2 * k + 1]);
                for (int e = 0; e < 4; e++) sums[2 * n + e % 2][2 * m + e / 2] += sum[e];
            }
            if (n == 0) copy_next_chunk((read + STAGES - 1) % STAGES);  // sooner, the tensor cores would idle
        }
    }
};
