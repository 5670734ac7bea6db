// The tile for the ordinary arithmetic units. A block has 16 × 16 threads, and a wide tile gives each of them 8 × 8
// floats or 4 × 4 doubles. Features are always summed in order.

constexpr int SIDE = 16;
constexpr int THREADS = SIDE * SIDE;
constexpr int BLOCKS = 2;  // on one multiprocessor
constexpr int SOURCES = 512 / sizeof(real);
constexpr int OWN_TARGETS = TARGETS / SIDE;
constexpr int OWN_SOURCES = SOURCES / SIDE;
constexpr int DEPTH = 8;                   // features staged at a time: one 32-byte sector of a float row
constexpr int PASS = THREADS / DEPTH;      // rows that the block reads with one load
constexpr int PACKET = 16 / sizeof(real);  // entries in one 128-bit load from shared memory
constexpr int MOST_SHARES = 64;            // so that one tile of targets can occupy about half of a large card
constexpr int TWIN_LANE = SIDE;
constexpr int PAIRS = THREADS / WARP;

// A thread's OWN entries come in packets, so adjacent threads read adjacent bytes without a bank conflict.
template <int OWN>
__device__ inline int place_in_tile(int thread, int entry) {
    constexpr int RUN = OWN < PACKET ? OWN : PACKET;
    return entry / RUN * SIDE * RUN + thread * RUN + entry % RUN;
}

__device__ inline int own_target(unsigned thread, int i) { return place_in_tile<OWN_TARGETS>(thread % SIDE, i); }
__device__ inline int own_source(unsigned thread, int j) { return place_in_tile<OWN_SOURCES>(thread / SIDE, j); }
__device__ inline int own_pair(unsigned thread) { return thread / WARP; }
__device__ inline real unit_of(real) { return 1; }

// Brings one side of a tile to shared memory, by way of registers. A warp reads DEPTH consecutive features of four
// rows, and stores them transposed. Padding each line by one packet puts those stores into different banks.
template <int ROWS>
struct Stager {
    typedef real Lines[DEPTH][ROWS + PACKET];
    const real* next;
    int rows_left;  // from this thread's first row on
    real held[ROWS / PASS];

    __device__ Stager(const real* rows, offset_t first, int count, int d)
        : next(rows + (first + threadIdx.x / DEPTH) * d + threadIdx.x % DEPTH),
          rows_left(count - (int)threadIdx.x / DEPTH) {}

    __device__ void load(int d, bool has_feature) {
        for (int pass = 0; pass < ROWS / PASS; pass++) {
            held[pass] = has_feature && pass * PASS < rows_left ? next[(offset_t)d * (pass * PASS)] : 0;
        }
        next += DEPTH;
    }

    __device__ void store(Lines& lines) const {
        for (int pass = 0; pass < ROWS / PASS; pass++) {
            lines[threadIdx.x % DEPTH][pass * PASS + threadIdx.x / DEPTH] = held[pass];
        }
    }
};

namespace {  // as with `static`, for the emulator's sake: it has shared memory in a section of its own
struct Tile {
    const real *all_targets, *all_sources;
    offset_t target;
    int n_targets, stop, d;

    __device__ Tile(const real* targets, offset_t target, int n_targets, const real* sources, int, int stop, int d)
        : all_targets(targets), all_sources(sources), target(target), n_targets(n_targets), stop(stop), d(d) {}

    // The next features are loaded while these are summed. They go to the other of two buffers, so one barrier a step
    // is enough.
    __device__ __forceinline__ void add_features(int source, real (&sums)[OWN_SOURCES][OWN_TARGETS]) const {
        __shared__ __align__(16) Stager<TARGETS>::Lines staged_targets[2];
        __shared__ __align__(16) Stager<SOURCES>::Lines staged_sources[2];
        Stager<TARGETS> targets(all_targets, target, n_targets, d);
        Stager<SOURCES> sources(all_sources, source, stop - source, d);
        const int feature = threadIdx.x % DEPTH;
        targets.load(d, feature < d);
        sources.load(d, feature < d);
#pragma unroll 1
        for (int left = d, buffer = 0; left > 0; left -= DEPTH, buffer ^= 1) {
            targets.store(staged_targets[buffer]);
            sources.store(staged_sources[buffer]);
            __syncthreads();  // the staged features are complete
            targets.load(d, feature + DEPTH < left);
            sources.load(d, feature + DEPTH < left);
#pragma unroll
            for (int k = 0; k < DEPTH; k++) {
                real x[OWN_TARGETS], z[OWN_SOURCES];
                for (int i = 0; i < OWN_TARGETS; i++) x[i] = staged_targets[buffer][k][own_target(threadIdx.x, i)];
                for (int j = 0; j < OWN_SOURCES; j++) z[j] = staged_sources[buffer][k][own_source(threadIdx.x, j)];
                for (int j = 0; j < OWN_SOURCES; j++) {
                    for (int i = 0; i < OWN_TARGETS; i++) add_feature(sums[j][i], x[i], z[j]);
                }
            }
        }
    }
};
}  // namespace
