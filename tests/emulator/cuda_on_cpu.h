// Runs CUDA C++ on the host. Blocks run one after another; each thread of a block is a fiber that runs until it
// meets a barrier. One warp runs as far ahead as the barriers allow before the next starts, in an order that the
// caller picks, so a missing barrier changes the result.
#include <math.h>
#include <setjmp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#ifdef __ELF__
#define __shared__ static __attribute__((section("shared_memory")))
extern char __start_shared_memory[] __attribute__((weak, visibility("hidden")));
extern char __stop_shared_memory[] __attribute__((weak, visibility("hidden")));
#else
#define __shared__ static
static char *const __start_shared_memory = nullptr, *const __stop_shared_memory = nullptr;
#endif

struct Dimensions {
    unsigned x, y, z;
};
static Dimensions threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

enum State { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };
enum Order { FORWARD, BACKWARD };  // any other number seeds a shuffle
constexpr int LANES = 32, MOST_THREADS = 1024, STACK_BYTES = 64 * 1024;

struct Copy {  // to shared memory, and under way
    char* to;
    const void* from;  // none for zeros
    int group;
};

struct Fiber {
    jmp_buf context;
    State state;
    unsigned exchanges;
    bool started;
    std::vector<Copy> copies;
    int closed_groups;
};

static Fiber fibers[MOST_THREADS];
static jmp_buf scheduler;
static void (*body)();
static void** arguments;
alignas(16) static char launch_memory[256 << 10];  // the shared memory that a launch asks for
static unsigned launch_bytes;
static bool copies_land_early;
static unsigned long long mailboxes[2][MOST_THREADS];  // with two, each exchange needs only one barrier

static __attribute__((noinline)) void pause(State state) {
    fibers[threadIdx.x].state = state;
    if (!_setjmp(fibers[threadIdx.x].context)) _longjmp(scheduler, 1);
}

static void fiber_main() {
    for (;;) {
        body();
        pause(DONE);
    }
}

// ucontext makes the stacks, but switches with a system call, so setjmp does the switching.
static __attribute__((noinline)) void resume(unsigned thread) {
    threadIdx = {thread, 0, 0};
    if (_setjmp(scheduler)) return;
    if (fibers[thread].started) _longjmp(fibers[thread].context, 1);
    static ucontext_t fresh;
    fibers[thread].started = true;
    getcontext(&fresh);
    fresh.uc_stack.ss_sp = malloc(STACK_BYTES + 64 * thread);
    fresh.uc_stack.ss_size = STACK_BYTES + 64 * thread;
    makecontext(&fresh, fiber_main, 0);
    setcontext(&fresh);
}

static std::vector<unsigned> ordered(size_t count, int order) {
    std::vector<unsigned> items(count);
    std::iota(items.begin(), items.end(), 0);
    if (order == BACKWARD) std::reverse(items.begin(), items.end());
    if (order > BACKWARD) std::shuffle(items.begin(), items.end(), std::mt19937(order));
    return items;
}

// The number of the warp's threads at the block's barrier, or -1 if only some reached a warp-wide operation.
static int run_warp(unsigned warp, const std::vector<unsigned>& lanes) {
    for (;;) {
        int counts[4] = {};
        for (unsigned lane : lanes) {
            const unsigned thread = warp * LANES + lane;
            if (thread >= blockDim.x) continue;
            resume(thread);
            counts[fibers[thread].state]++;
        }
        if (counts[AT_WARP_BARRIER] == 0) return counts[AT_BLOCK_BARRIER];
        if (counts[AT_WARP_BARRIER] != LANES) return -1;
    }
}

static const char* run_block(const std::vector<unsigned>& warps, const std::vector<unsigned>& lanes) {
    std::fill(__start_shared_memory, __stop_shared_memory, (char)0xff);  // NaN in either dtype
    std::fill_n(launch_memory, launch_bytes, (char)0xff);
    for (unsigned thread = 0; thread < blockDim.x; thread++) {
        fibers[thread].exchanges = 0;
        fibers[thread].copies.clear();
    }
    for (;;) {
        unsigned waiting = 0;
        for (unsigned warp : warps) {
            const int count = run_warp(warp, lanes);
            if (count < 0) return "only part of a warp reached a shuffle or a vote";
            waiting += count;
        }
        if (waiting == 0) return nullptr;
        if (waiting != blockDim.x) return "only part of a block reached __syncthreads()";
    }
}

// `grid` is its three sizes, the first x that runs, and the bytes of shared memory.
static const char* run_blocks(const unsigned* grid, unsigned threads, int order) {
    gridDim = {grid[0], grid[1], grid[2]};
    blockDim = {threads, 1, 1};
    launch_bytes = grid[4];
    copies_land_early = order == BACKWARD;
    const auto warps = ordered((threads + LANES - 1) / LANES, order), lanes = ordered(LANES, order);
    const unsigned across = grid[0] - grid[3];
    for (unsigned block : ordered((size_t)across * grid[1] * grid[2], order)) {
        blockIdx = {grid[3] + block % across, block / across % grid[1], block / across / grid[1]};
        if (const char* error = run_block(warps, lanes)) return error;
    }
    return nullptr;
}

// The launcher puts pages that cannot be touched beside each array.
static const char* run_grid(const unsigned* grid, unsigned threads, int order) {
    static sigjmp_buf launcher;
    static struct sigaction on_fault, before;
    on_fault.sa_handler = [](int) { siglongjmp(launcher, 1); };
    sigaction(SIGSEGV, &on_fault, &before);
    const char* error = sigsetjmp(launcher, 1) ? "read or wrote out of bounds" : run_blocks(grid, threads, order);
    sigaction(SIGSEGV, &before, nullptr);
    for (Fiber& fiber : fibers) fiber.started &= !error;
    return error;
}

template <class T>
const unsigned long long* exchange(T value) {
    unsigned long long* box = mailboxes[fibers[threadIdx.x].exchanges++ % 2];
    memcpy(&box[threadIdx.x], &value, sizeof value);
    pause(AT_WARP_BARRIER);
    return box + threadIdx.x / LANES * LANES;
}

// NumPy's name for a parameter's type, as the compiler sees it, with * for a pointer and ! if that only reads.
template <class T>
std::string type_name() {
    using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
    std::string name = std::is_pointer_v<T> ? "*" : "";
    const char* end = std::is_const_v<std::remove_pointer_t<T>> ? "! " : " ";
    if constexpr (std::is_void_v<Element>) {
        return name + "void" + end;
    } else {
        return name +
               (std::is_floating_point_v<Element> ? "f"
                : std::is_signed_v<Element>       ? "i"
                                                  : "u") +
               std::to_string(sizeof(Element)) + end;
    }
}

template <class... Parameters>
std::string signature(void (*)(Parameters...)) {
    return (std::string() + ... + type_name<Parameters>());
}

template <class... Parameters, size_t... Index>
void unpack(void (*kernel)(Parameters...), std::index_sequence<Index...>) {
    kernel(*static_cast<Parameters*>(arguments[Index])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...)) {
    unpack(kernel, std::index_sequence_for<Parameters...>());
}

}  // namespace emulator

inline void __syncthreads() { emulator::pause(emulator::AT_BLOCK_BARRIER); }

inline void __syncwarp() { emulator::pause(emulator::AT_WARP_BARRIER); }

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
    memcpy(&value, emulator::exchange(value) + lane % emulator::LANES, sizeof value);
    return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
    return __shfl_sync(mask, value, (threadIdx.x % emulator::LANES) ^ distance);
}

inline unsigned __ballot_sync(unsigned, bool vote) {
    const unsigned long long* votes = emulator::exchange((unsigned long long)vote);
    unsigned bits = 0;
    for (int lane = 0; lane < emulator::LANES; lane++) bits |= votes[lane] << lane;
    return bits;
}

inline void __threadfence() {}  // blocks run one after another

// These round twice, since the host may have no instruction for them.
inline float __fmaf_rn(float a, float b, float c) { return a * b + c; }

inline double __fma_rn(double a, double b, double c) { return a * b + c; }

inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

inline int __float_as_int(float value) {
    int bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

inline float __int_as_float(int bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

inline double __longlong_as_double(long long bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

// Integers only: a floating-point atomic, whose order would change the sum, does not compile.
template <class T, class = std::enable_if_t<std::is_integral_v<T>>>
T atomicAdd(T* address, T value) {
    return std::exchange(*address, *address + value);
}

inline unsigned atomicOr(unsigned* address, unsigned bits) { return std::exchange(*address, *address | bits); }

inline int atomicCAS(int* address, int expected, int value) {
    return std::exchange(*address, *address == expected ? value : *address);
}

#define EXPORT_KERNEL(name)                                                                                  \
    extern "C" const char* signature_##name() {                                                              \
        static const std::string text = emulator::signature(name);                                           \
        return text.c_str();                                                                                 \
    }                                                                                                        \
    extern "C" const char* launch_##name(void** values, const unsigned* grid, unsigned threads, int order) { \
        emulator::arguments = values;                                                                        \
        emulator::body = [] { emulator::call(name); };                                                       \
        return emulator::run_grid(grid, threads, order);                                                     \
    }
