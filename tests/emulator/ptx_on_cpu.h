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

struct alignas(16) int4 {
    int x, y, z, w;
};

template <class Value>
Value streamed(const Value* from) {
    return *from;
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

extern "C" void multiply_in_a_warp(Product (&lanes)[LANES]);  // in tensor_core.cpp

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
    memcpy(c, emulator::together(own, emulator::multiply_in_a_warp).c, sizeof c);
}
