// The layout of rows for tensor cores, which multiply 16-bit floats. A row x has a unit u, a power of two near
// ‖x‖/2¹⁴, and each entry is split into two halves that hold 22 of its bits:
//
//     hi = half(x/u),      lo = half(x/u − hi)
//
// No hi can overflow, and where lo is subnormal it is still right to 2⁻³⁸‖x‖. So any row can be held, and its halves
// depend on no other row. A row is padded to whole chunks, and a chunk has its his and then its los.

constexpr int CHUNK = 32;  // features
constexpr int CHUNK_BYTES = 4 * CHUNK;

__device__ inline int chunks_in(int d) { return (d - 1) / CHUNK + 1; }

// Halving the exponent of ‖x‖² gives 2¹⁴/√2 ≤ ‖x‖/u < 2¹⁴·√2.
__device__ inline float unit_of(float square_norm) {
    return __int_as_float(((__float_as_int(square_norm) >> 24) + 50) << 23);
}
