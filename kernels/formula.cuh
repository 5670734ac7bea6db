// The terms and the profiles of gpusvm/data/kernel_function.py, which has the mathematics. A file that includes this
// one is compiled for each kernel function: -DTERM and -DPROFILE are its codes, and -DDIFFERENCES is 1 if the gaps are
// summed instead of the terms.
#include "ptx.cuh"

enum Term { PRODUCT, MINIMUM, SIGNED_MINIMUM, HARMONIC };
enum Profile { IDENTITY, POLYNOMIAL, DECAY, SIGMOID, TANIMOTO, COSINE, MATERN32, MATERN52 };

constexpr real ZERO = 0;
constexpr real TINY = sizeof(real) == 4 ? 1.1754944e-38 : 2.2250738585072014e-308;  // the least normal number
constexpr real FURTHEST = 700;  // exp(−r) is as good as 0 from here, and its factor must not grow on

struct Formula {
    real gamma, coef0;
    int degree;
};

// For floats each is one instruction. For doubles, fmin's care of NaN would cost the tile registers.
__device__ inline float lesser(float a, float b) { return fminf(a, b); }
__device__ inline float greater(float a, float b) { return fmaxf(a, b); }
__device__ inline double lesser(double a, double b) { return a < b ? a : b; }
__device__ inline double greater(double a, double b) { return a > b ? a : b; }

__device__ inline real plus_gap(real sum, real x, real z) {
    if (TERM == PRODUCT) return multiply_add(x - z, x - z, sum);
    if (TERM == HARMONIC) return multiply_add((x - z) / greater(x + z, TINY), x - z, sum);
    return sum + fabs(x - z);
}

__device__ inline real plus_term(real sum, real x, real z) {
    if (TERM == PRODUCT) return multiply_add(x, z, sum);
    if (TERM == HARMONIC) return multiply_add(x / greater(x + z, TINY), z + z, sum);
    if (TERM == MINIMUM) return sum + lesser(x, z);
    return sum + fabs(greater(lesser(x, greater(z, ZERO)), lesser(z, ZERO)));
}

// Tiles are padded with zeros, which add nothing.
__device__ inline void add_feature(real& sum, real x, real z) {
    sum = DIFFERENCES ? plus_gap(sum, x, z) : plus_term(sum, x, z);
}

// exp(−rate·x), where only rounding can make x negative. For floats, changing the base costs two roundings of x. Those
// move the result by less than one rounding of 1, and spare a dozen instructions.
__device__ inline float decay(float rate, float x) { return power_of_two(rate * -1.44269504f * x); }
__device__ inline double decay(double rate, double x) { return exp(x < 0 ? 0 : -rate * x); }

__device__ inline real integer_power(real x, int degree) {
    real value = 1;
    for (int power = degree; power > 0; power >>= 1, x *= x) {
        if (power & 1) value *= x;
    }
    return value;
}

// tanh|x| = (1 − e)/(1 + e) with e = exp(−2|x|).
__device__ inline real hyperbolic_tangent(real x) {
    const real e = decay((real)2, fabs(x));
    return (x < 0 ? e - 1 : 1 - e) / (1 + e);
}

// A norm that has lost its digits gives no finite entry, so that float64 takes over.
__device__ inline real cosine(real dot, real x_norm, real z_norm) {
    const real lengths = sqrt(x_norm > TINY ? x_norm : (real)0) * sqrt(z_norm);
    return dot == 0 ? 0 : dot / multiply_add(lengths, (real)0, lengths);
}

// (1 + r + square_share·r²)·exp(−r). A distance that overflowed to NaN is the furthest.
__device__ inline real matern(real r_squared, real square_share) {
    const real r = lesser(sqrt(fabs(r_squared)), FURTHEST);
    return multiply_add(r, multiply_add(r, square_share, (real)1), (real)1) * decay((real)1, r);
}

// Computes K(x, z) from the sum over features and the norms.
__device__ inline real kernel_function(const Formula& formula, real sum, real x_norm, real z_norm) {
    const real norms = x_norm + z_norm;
    const real distance = DIFFERENCES ? sum : multiply_add((real)-2, sum, norms);
    if (PROFILE == DECAY) return decay(formula.gamma, distance);
    if (PROFILE == POLYNOMIAL) return integer_power(multiply_add(formula.gamma, sum, formula.coef0), formula.degree);
    if (PROFILE == SIGMOID) return hyperbolic_tangent(multiply_add(formula.gamma, sum, formula.coef0));
    if (PROFILE == TANIMOTO) return norms - sum > 0 ? sum / (norms - sum) : 1;
    if (PROFILE == COSINE) return cosine(sum, x_norm, z_norm);
    if (PROFILE == MATERN32) return matern(6 * formula.gamma * distance, 0);
    if (PROFILE == MATERN52) return matern(10 * formula.gamma * distance, (real)1 / 3);
    return sum;  // IDENTITY
}
