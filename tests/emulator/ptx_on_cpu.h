// What kernels/ptx.cuh asks of the card, written from NVIDIA's PTX manual. It follows cuda_on_cpu.h.

inline float power_of_two(float x) {
    const float power = exp2f(x);
    return power < 0x1p-126f ? 0 : power;
}

inline float float_of(unsigned short bits) {
    const int rest = bits & 0x7fff;
    const float size = rest > 0x7c00    ? NAN
                       : rest == 0x7c00 ? INFINITY
                       : rest < 0x400   ? rest * 0x1p-24f
                                        : __int_as_float((rest << 13) + (112 << 23));
    return bits >> 15 ? -size : size;
}

// Rounds to the nearest, and a tie to an even last bit.
inline unsigned short half_of(float x) {
    if (x != x) return 0x7fff;
    const int exponent = std::clamp(ilogbf(x), -14, 16);
    const float steps = std::min(nearbyintf(ldexpf(fabsf(x), 10 - exponent)), 2048.f);
    return std::min(((exponent + 14) << 10) + (int)steps, 0x7c00) | (signbit(x) ? 0x8000 : 0);
}

inline unsigned own_thread() { return threadIdx.x; }

typedef unsigned shared_address;
inline shared_address launch_memory() { return 0; }

namespace emulator {

inline char* sixteen_bytes_at(shared_address address) {
    if (address % 16 || (size_t)address + 16 > launch_bytes) raise(SIGSEGV);
    return launch_memory + address;
}

inline void finish(const Copy& copy) {
    if (copy.from) memcpy(copy.to, copy.from, 16);
    if (!copy.from) memset(copy.to, 0, 16);
}

// All lanes of a warp hand in their operands. The first that goes on computes the results of all.
template <class Operands, class Compute>
inline const Operands& together(const Operands& own, Compute compute) {
    static Operands turns[2][LANES];
    static bool is_done[2];
    const int turn = fibers[threadIdx.x].exchanges++ % 2;
    turns[turn][threadIdx.x % LANES] = own;
    is_done[turn] = false;
    pause(AT_WARP_BARRIER);
    if (!std::exchange(is_done[turn], true)) compute(turns[turn]);
    return turns[turn][threadIdx.x % LANES];
}

struct Product {
    float c[4];
    unsigned a[4], b[2];
};

typedef float Floats __attribute__((vector_size(32)));
typedef int Ints __attribute__((vector_size(32)));

// The manual leaves the rounding open. Measured cards (Fasi et al. 2021, Khattak and Mikaitis 2025) multiply exactly,
// cut all terms at the 24th or 25th bit below the largest one's first, add them, and cut the sum to a float32. This
// takes the coarser.
#if defined(__x86_64__) && defined(__ELF__)
__attribute__((target_clones("avx2", "default")))
#endif
static void multiply(Product (&lanes)[LANES]) {
    static const auto floats = [] {
        std::vector<float> all(1 << 16);
        for (int bits = 0; bits < 1 << 16; bits++) all[bits] = float_of(bits);
        return all;
    }();
    float A[16][16];
    Floats B[16], C[16];
    for (int lane = 0; lane < LANES; lane++) {
        const int group = lane >> 2, place = lane % 4;
        const unsigned short *a = (unsigned short*)lanes[lane].a, *b = (unsigned short*)lanes[lane].b;
        for (int i = 0; i < 8; i++) A[group + (i & 2) * 4][2 * place + (i & 1) + (i & 4) * 2] = floats[a[i]];
        for (int i = 0; i < 4; i++) B[2 * place + (i & 1) + (i & 2) * 4][group] = floats[b[i]];
        for (int i = 0; i < 4; i++) C[group + (i & 2) * 4][2 * place + (i & 1)] = lanes[lane].c[i];
    }
    for (int row = 0; row < 16; row++) {
        Floats terms[17];
        Ints exponent = Ints{} + (27 << 23), sum = {};
#pragma GCC unroll 17
        for (int k = 0; k < 17; k++) {
            terms[k] = k < 16 ? A[row][k] * B[k] : C[row];
            const Ints own = (Ints)terms[k] & 0x7f800000;
            exponent = own > exponent ? own : exponent;
        }
        const Floats grain = (Floats)(exponent - (24 << 23)), per_grain = 1 / grain;
        for (const Floats& term : terms) sum += __builtin_convertvector(term * per_grain, Ints);
        const Ints size = sum < 0 ? -sum : sum;
        const Floats nearest = __builtin_convertvector(size, Floats);
        const Floats cut = (Floats)((Ints)nearest + (__builtin_convertvector(nearest, Ints) > size));
        C[row] = exponent == 0x7f800000 ? Floats{} + NAN : (sum < 0 ? -cut : cut) * grain;
    }
    for (int lane = 0; lane < LANES; lane++) {
        for (int i = 0; i < 4; i++) lanes[lane].c[i] = C[(lane >> 2) + (i & 2) * 4][2 * (lane % 4) + (i & 1)];
    }
}

}  // namespace emulator

// A copy lands as late as it may, or as early when the threads run backward.
inline void start_copy(shared_address to, const void* from, bool is_present) {
    if ((size_t)from % 16) raise(SIGSEGV);
    emulator::Fiber& fiber = emulator::fibers[threadIdx.x];
    const emulator::Copy copy{emulator::sixteen_bytes_at(to), is_present ? from : nullptr, fiber.closed_groups};
    emulator::copies_land_early ? emulator::finish(copy) : fiber.copies.push_back(copy);
}

inline void close_group_of_copies() { emulator::fibers[threadIdx.x].closed_groups++; }

template <int UNFINISHED>
inline void wait_for_groups_of_copies() {
    emulator::Fiber& fiber = emulator::fibers[threadIdx.x];
    auto copy = fiber.copies.begin();
    for (; copy != fiber.copies.end() && copy->group < fiber.closed_groups - UNFINISHED; copy++)
        emulator::finish(*copy);
    fiber.copies.erase(fiber.copies.begin(), copy);
}

inline void load_matrices(unsigned (&pairs)[4], shared_address row) {
    const unsigned long long* rows = emulator::exchange((unsigned long long)emulator::sixteen_bytes_at(row));
    const int lane = threadIdx.x % emulator::LANES;
    for (int matrix = 0; matrix < 4; matrix++) pairs[matrix] = ((unsigned*)rows[8 * matrix + lane / 4])[lane % 4];
}

inline void multiply_matrices(float (&c)[4], const unsigned (&a)[4], unsigned left, unsigned right) {
    const emulator::Product own{{c[0], c[1], c[2], c[3]}, {a[0], a[1], a[2], a[3]}, {left, right}};
    memcpy(c, emulator::together(own, emulator::multiply).c, sizeof c);
}
