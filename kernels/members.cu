// Chooses each problem's working set from what violators.cu found: the variables with the largest keys. The members'
// rows stay on the device, so their block is computed before the host has seen them, and a round waits once.
//
// The launches are mark_winners, tally_digit for each pass of a radix select, count_members and seat_members. In all
// but the first, grid x divides a problem's variables, of which it has fewer than 2^31. Grid y runs over problems.
#include "round.cuh"

constexpr int MOST_THREADS = 512;
constexpr int MOST_WARPS = MOST_THREADS / WARP;
constexpr int DIGIT_BITS = 8;
constexpr int DIGITS = 256;  // and the threads of a block that reads keys
constexpr int PASSES = 4;

struct Findings {
    offset_t size, idle, violators, pairs[2];
    double middles[2], extremes[MOST_SIDES];
};

struct Tallies {
    int wanted;
    int of_digits[PASSES * DIGITS];  // in each pass, of the keys that begin with the digits found so far
};

// The figures of a problem that come from all its slices. The extremes are maxima, and the others are sums.
enum Figure { IDLE = MOST_SIDES, VIOLATORS, PAIRS, MIDDLES = PAIRS + 2, FIGURES = MIDDLES + 2 };

__device__ inline double combined(int figure, double a, double b) {
    return figure < MOST_SIDES ? (b > a ? b : a) : a + b;
}

// Merges the parts of each slice into the first, and gives every thread the figures. Sums run in a fixed order.
static __device__ __forceinline__ void sum_up(Slice* slices, int count, int parts, double (&figures)[FIGURES]) {
    __shared__ double of_warp[FIGURES][MOST_WARPS];
#pragma unroll
    for (int f = 0; f < FIGURES; f++) figures[f] = f < MOST_SIDES ? minus_infinity() : 0;
    int lanes = 1;  // that share a slice
    while (lanes < WARP && 2 * lanes * count <= blockDim.x) lanes *= 2;
    for (int first = 0; first < count; first += blockDim.x) {
        const int k = first + threadIdx.x / lanes;
        Slice slice = empty_slice();
        for (int part = threadIdx.x % lanes; part < parts && k < count; part += lanes)
            merge(slice, slices[k * parts + part]);
        for (int distance = 1; distance < lanes; distance *= 2) merge(slice, of_other_lane(slice, distance));
        if (k >= count || threadIdx.x % lanes) continue;
        slices[k * parts] = slice;
        figures[IDLE] += slice.idle;
        figures[VIOLATORS] += slice.violators;
#pragma unroll
        for (int side = 0; side < MOST_SIDES; side++) {
            figures[side] = combined(side, figures[side], slice.winners[side].value);
            if (side % 2 == 0 && slice.winners[side].position >= 0 && slice.winners[side | 1].position >= 0) {
                figures[PAIRS + side / 2] += 1;
                figures[MIDDLES + side / 2] += (slice.winners[side].value - slice.winners[side | 1].value) / 2;
            }
        }
    }
#pragma unroll
    for (int f = 0; f < FIGURES; f++) {
        for (int distance = WARP / 2; distance; distance /= 2) {
            figures[f] = combined(f, figures[f], __shfl_xor_sync(ALL_LANES, figures[f], distance));
        }
        if (threadIdx.x % WARP == 0) of_warp[f][threadIdx.x / WARP] = figures[f];
    }
    __syncthreads();  // every slice is merged, and every warp's figures are in shared memory
#pragma unroll
    for (int f = 0; f < FIGURES; f++) {
        figures[f] = of_warp[f][0];
        for (int warp = 1; warp < blockDim.x / WARP; warp++) figures[f] = combined(f, figures[f], of_warp[f][warp]);
    }
}

// One block for each problem writes its findings, marks its winners' keys and clears its tallies. violating_pairs has
// filled `found`, with this many blocks for a problem.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1)
    mark_winners(const void* __restrict__ plans, void* found, int blocks, int looks_ahead, int* keys, void* all_tallies,
                 void* all_findings) {
    const Plan& plan = ((const Plan*)plans)[blockIdx.y];
    const int parts = parts_of(plan, blocks);
    Slice* slices = (Slice*)found + blockIdx.y * blocks * SLICES;
    Findings& findings = ((Findings*)all_findings)[blockIdx.y];
    Tallies& tallies = ((Tallies*)all_tallies)[blockIdx.y];
    double figures[FIGURES];
    sum_up(slices, plan.slices, parts, figures);
    if (threadIdx.x == 0) {
        findings.idle = figures[IDLE];
        findings.violators = figures[VIOLATORS];
#pragma unroll
        for (int side = 0; side < MOST_SIDES; side++) {
            findings.pairs[side / 2] = figures[PAIRS + side / 2];
            findings.middles[side / 2] = figures[MIDDLES + side / 2];
            findings.extremes[side] = figures[side];
        }
    }
    bool is_wanted = (looks_ahead || plan.goal == minus_infinity()) && plan.size;
#pragma unroll
    for (int side = 0; side < MOST_SIDES; side++) {
        is_wanted |= figures[side] + figures[side ^ 1] > plan.goal;
        const double opposite = combined(side, figures[side ^ 1], plan.extremes[side ^ 1]);
        for (int k = threadIdx.x; k < plan.slices; k += blockDim.x) {
            const Candidate winner = slices[k * parts].winners[side];
            const bool violates = winner.value == figures[side] || winner.value >= -opposite;
            if (winner.position >= 0 && violates) keys[winner.position] |= WINNER;
        }
    }
    for (int k = threadIdx.x; k < PASSES * DIGITS; k += blockDim.x) tallies.of_digits[k] = 0;
    if (threadIdx.x == 0) tallies.wanted = is_wanted ? plan.size : 0;
}

// The members are the variables whose keys lie above `least`, and the first `ties` of those whose keys equal it.
struct Threshold {
    int least, ties;
};

__device__ inline int shift_of(int pass) { return DIGIT_BITS * (PASSES - 1 - pass); }

// Each warp works out for itself the digits that these passes have found. Its first lane has the highest digits.
__device__ inline Threshold threshold_after(const Tallies& tallies, int passes) {
    constexpr int OWN = DIGITS / WARP;
    const int lane = threadIdx.x % WARP;
    Threshold threshold{0, tallies.wanted};
    for (int pass = 0; pass < passes; pass++) {
        const int* tally = tallies.of_digits + pass * DIGITS;
        int digit = DIGITS - 1 - OWN * lane;
        int own = 0;
        for (int k = 0; k < OWN; k++) own += tally[digit - k];
        int so_far = own;
        for (int distance = 1; distance < WARP; distance *= 2) {
            const int earlier = __shfl_sync(ALL_LANES, so_far, lane + WARP - distance);
            so_far += lane >= distance ? earlier : 0;
        }
        const int holder = __ffs(__ballot_sync(ALL_LANES, so_far >= threshold.ties)) - 1;
        if (holder < 0) return Threshold{0, 0};  // there is room for every key above 0
        int ties = threshold.ties - so_far + own;
        for (; lane == holder && tally[digit] < ties; digit--) ties -= tally[digit];
        threshold.least |= __shfl_sync(ALL_LANES, digit, holder) << shift_of(pass);
        threshold.ties = __shfl_sync(ALL_LANES, ties, holder);
    }
    return threshold;
}

// Each warp of a problem's blocks takes a stretch of its variables.
struct Stretch {
    offset_t first, stop;
    int number, count;  // of stretches

    __device__ Stretch(const offset_t* all_starts) {
        const offset_t* starts = all_starts + blockIdx.y;
        number = (blockIdx.x * DIGITS + threadIdx.x) / WARP;
        count = gridDim.x * DIGITS / WARP;
        const offset_t length = (unsigned)(starts[1] - starts[0]) / (count * WARP) * WARP + WARP;
        first = starts[0] + number * length;
        stop = first + length < starts[1] ? first + length : starts[1];
    }

    // Calls visit(position, key) in all lanes together, with the key 0 beyond the end.
    template <typename Visit>
    __device__ void for_keys(const int* keys, Visit visit) const {
        constexpr int AT_ONCE = 4;  // loads in flight
        for (offset_t low = first; low < stop; low += AT_ONCE * WARP) {
            const offset_t own = low + threadIdx.x % WARP;
            int read[AT_ONCE];
            for (int k = 0; k < AT_ONCE; k++) read[k] = own + k * WARP < stop ? keys[own + k * WARP] : 0;
#pragma unroll
            for (int k = 0; k < AT_ONCE; k++) visit(own + k * WARP, read[k]);
        }
    }
};

extern "C" __global__ void __launch_bounds__(DIGITS)
    tally_digit(const offset_t* __restrict__ starts, const int* __restrict__ keys, void* all_tallies, int pass) {
    __shared__ int tally[DIGITS];
    Tallies& tallies = ((Tallies*)all_tallies)[blockIdx.y];
    const Threshold threshold = threshold_after(tallies, pass);
    if (!threshold.ties) return;
    tally[threadIdx.x] = 0;
    __syncthreads();  // the tally is clear
    Stretch(starts).for_keys(keys, [&](offset_t, int key) {
        const int leading = (key ^ threshold.least) >> shift_of(pass);
        if (key && leading < DIGITS) atomicAdd(&tally[leading], 1);
    });
    __syncthreads();  // the tally is complete
    if (tally[threadIdx.x]) atomicAdd(&tallies.of_digits[pass * DIGITS + threadIdx.x], tally[threadIdx.x]);
}

struct Counts {
    int above, equal;  // keys, beside the threshold
};

// `counts` gets the Counts of each stretch.
extern "C" __global__ void __launch_bounds__(DIGITS)
    count_members(const offset_t* __restrict__ starts, const int* __restrict__ keys,
                  const void* __restrict__ all_tallies, void* __restrict__ counts) {
    const Tallies& tallies = ((const Tallies*)all_tallies)[blockIdx.y];
    const Threshold threshold = threshold_after(tallies, PASSES);
    const Stretch stretch(starts);
    Counts own{};
    if (tallies.wanted) {
        stretch.for_keys(keys, [&](offset_t, int key) {
            own.above += key > threshold.least;
            own.equal += key == threshold.least;
        });
    }
    own = Counts{warp_sum(own.above), warp_sum(own.equal)};
    if (threadIdx.x % WARP == 0) ((Counts*)counts)[blockIdx.y * stretch.count + stretch.number] = own;
}

// `out` has the findings, and from `first_list` on it gets the members' positions, v, keys and rows, each in `seats`
// places. Every place that is left over gets some row.
extern "C" __global__ void __launch_bounds__(DIGITS)
    seat_members(const offset_t* __restrict__ starts, const int* __restrict__ keys,
                 const void* __restrict__ all_tallies, const void* __restrict__ counts, const void* __restrict__ plans,
                 const double* __restrict__ first_v, unsigned char* __restrict__ flags,
                 const offset_t* __restrict__ sum_at, const double* __restrict__ sums,
                 const offset_t* __restrict__ rows, offset_t first_list, offset_t seats, offset_t* out) {
    const Plan& plan = ((const Plan*)plans)[blockIdx.y];
    const Tallies& tallies = ((const Tallies*)all_tallies)[blockIdx.y];
    const Threshold threshold = threshold_after(tallies, PASSES);
    const Stretch stretch(starts);
    const int lane = threadIdx.x % WARP;
    Counts before{};
    int size = 0;
    for (int other = lane; other < stretch.count; other += WARP) {
        const Counts its = ((const Counts*)counts)[blockIdx.y * stretch.count + other];
        size += its.above;
        if (other < stretch.number) before = Counts{before.above + its.above, before.equal + its.equal};
    }
    size = warp_sum(size) + threshold.ties;
    before = Counts{warp_sum(before.above), warp_sum(before.equal)};
    offset_t* lists = out + first_list + plan.first;
    const offset_t places =
        blockIdx.y + 1 == gridDim.y ? seats - (plan.first - ((const Plan*)plans)[0].first) : plan.size;
    for (int k = size + stretch.number * WARP + lane; k < places; k += stretch.count * WARP)
        lists[3 * seats + k] = rows[0];
    if (stretch.number == 0 && lane == 0) ((Findings*)out)[blockIdx.y].size = size;
    if (!size) return;
    stretch.for_keys(keys, [&](offset_t position, int key) {
        const unsigned are_above = __ballot_sync(ALL_LANES, key > threshold.least);
        const unsigned are_equal = __ballot_sync(ALL_LANES, key == threshold.least);
        const int equal_before = before.equal + count_below(are_equal, lane);
        if (key > threshold.least || (key == threshold.least && equal_before < threshold.ties)) {
            const int seat = before.above + count_below(are_above, lane) + smaller(equal_before, threshold.ties);
            lists[seat] = position;
            ((double*)lists)[seats + seat] = first_v[position] - sums[sum_at[position]];
            lists[2 * seats + seat] = key;
            lists[3 * seats + seat] = rows[position];
            flags[position] |= CHOSEN;
        }
        before = Counts{before.above + __popc(are_above), before.equal + __popc(are_equal)};
    });
}
