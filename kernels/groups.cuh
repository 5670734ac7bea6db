// CSR rows, and the groups that sparse sources come in.
//
// A group has at most 128 sources, four for each lane of a warp. Its panel holds their entries by column, in a packet
// for each lane that has any, and a hash table finds the columns. So memory and traffic follow the non-zeros.
#include "ptx.cuh"

constexpr int PER_LANE = 4;
constexpr int GROUP = PER_LANE * WARP;
constexpr int EMPTY = -1;

// An operand's row k is row rows[k] of a matrix that lies on the device, so nothing has to be gathered.
struct Csr {
    const real* values;
    const int* indices;
    const offset_t *starts, *rows;
    __device__ offset_t first(offset_t k) const { return starts[rows[k]]; }
    __device__ offset_t stop(offset_t k) const { return starts[rows[k] + 1]; }
};

struct __align__(16) Packet {
    real of[PER_LANE];
};

struct __align__(16) Bucket {
    int column;
    unsigned lanes;  // that have a packet
    unsigned first;  // of those packets, which lie side by side. They count from the table's start
};

// A launch cuts the sources from `low` to `high` into groups of `size`. Each group has `room` bytes: a bucket whose
// column gives the bits of its table, that table, and its packets.
struct Groups {
    int low, high, size;
    offset_t room;
    char* memory;
    __device__ int first_of(int group) const { return low + group * size; }
    __device__ Bucket* table_of(int group) const { return (Bucket*)(memory + group * room) + 1; }
};

// A table is at most a quarter full, unless it has a bucket for every column and so needs no hashing.
__device__ inline offset_t place_of(int column, offset_t probe, int bits, int d) {
    const unsigned home = d <= ((offset_t)1 << bits) ? column : (unsigned)column * 2654435769u >> (32 - bits);
    return (home + probe) & (((offset_t)1 << bits) - 1);
}

// A column that the group lacks has no lanes.
__device__ inline Bucket look_up(const Bucket* table, int bits, int d, int column) {
    for (offset_t probe = 0; probe >> bits == 0; probe++) {
        const int4 words = streamed((const int4*)(table + place_of(column, probe, bits, d)));
        if (words.x == column || words.x == EMPTY) return Bucket{words.x, (unsigned)words.y, (unsigned)words.z};
    }
    return Bucket{};
}
