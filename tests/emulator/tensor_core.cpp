// mma.sync.m16n8k16 for a whole warp. It is built apart from the CUDA kernels, so that it is always optimised.
// It follows cuda_on_cpu.h and ptx_on_cpu.h.
using namespace emulator;

typedef float Floats __attribute__((vector_size(32)));
typedef int Ints __attribute__((vector_size(32)));

// The manual leaves the rounding open. Measured cards (Fasi et al. 2021, Khattak and Mikaitis 2025) multiply exactly,
// cut all terms at the 24th or 25th bit below the largest one's first, add them, and cut the sum to a float32. This
// takes the coarser.
extern "C"
#if defined(__x86_64__) && defined(__ELF__)
    __attribute__((target_clones("avx2", "default")))
#endif
    void multiply_in_a_warp(Product (&lanes)[LANES]) {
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
