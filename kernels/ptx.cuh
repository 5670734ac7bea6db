// The instructions that CUDA C++ offers only through headers. NVIDIA's PTX manual defines them, and the emulator has
// its own. Those for copies and matrices need sm_80.
#if defined(__CUDACC__) && !defined(HAS_PTX)
#define HAS_PTX

// 2^x, to within two units in the last place.
__device__ inline float power_of_two(float x) {
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(x));
    return x;
}

__device__ inline unsigned short half_of(float x) {
    unsigned short bits;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(x));
    return bits;
}

__device__ inline float float_of(unsigned short bits) {
    float x;
    asm("cvt.f32.f16 %0, %1;" : "=f"(x) : "h"(bits));
    return x;
}

// A load that passes the first cache by, and so leaves that to other data.
template <typename Value>
__device__ inline Value streamed(const Value* from) {
    return __ldcg(from);
}

// threadIdx.x, read anew. The compiler then works out an index where it is used, and holds no register for it.
__device__ inline unsigned own_thread() {
    unsigned thread;
    asm volatile("mov.u32 %0, %%tid.x;" : "=r"(thread));
    return thread;
}

// The shared memory that the launch asks for, which may exceed 48 KB.
typedef unsigned shared_address;
__device__ inline shared_address launch_memory() {
    extern __shared__ __align__(128) char bytes[];
    return __cvta_generic_to_shared(bytes);
}

// Starts to copy 16 bytes. If they are not present, nothing is read and zeros are written.
__device__ inline void start_copy(shared_address to, const void* from, bool is_present) {
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(to), "l"(from), "r"(is_present ? 16 : 0));
}

__device__ inline void close_group_of_copies() { asm volatile("cp.async.commit_group;"); }

template <int UNFINISHED>
__device__ inline void wait_for_groups_of_copies() {
    asm volatile("cp.async.wait_group %0;" ::"n"(UNFINISHED) : "memory");
}

// Loads four matrices of 8 × 8 halves. Lane 8m + r names row r of matrix m, and lane 4r + c gets its halves 2c, 2c + 1.
__device__ inline void load_matrices(unsigned (&pairs)[4], shared_address row) {
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
                 : "=r"(pairs[0]), "=r"(pairs[1]), "=r"(pairs[2]), "=r"(pairs[3])
                 : "r"(row));
}

// C += A·Bᵀ for A of 16 × 16 halves and B of 8 × 16, in matrices as above. A's come down and then across.
// Lane 4r + c has C's columns 2c and 2c + 1, of row r and then of row r + 8.
__device__ inline void multiply_matrices(float (&c)[4], const unsigned (&a)[4], unsigned left, unsigned right) {
    asm("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, "
        "{%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(left), "r"(right));
}

#endif
