/* Portable vectors of VECTOR_BYTES, in the extension of C that GCC and Clang share. */

#include <math.h>

/* `exponential` rounds by adding and subtracting a constant, and a NaN must reach the loss. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "The kernels need IEEE arithmetic. Build them without -ffast-math, -Ofast and the like."
#endif

#ifdef INSTRUCTIONS
#define TARGET __attribute__((target(INSTRUCTIONS)))
#else
#define TARGET
#endif
#define KERNEL static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 16")

#if REAL_BYTES == 4
typedef float real;
typedef uint32_t word;
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127
#define LEAST_EXPONENT (-40) /* as in losses/base.py */
#define MOST_EXPONENT 60     /* as in losses/tweedie.py */
#define TAYLOR_DEGREE 6      /* the next term of exp is then one unit in the last place */
#define LEAST_WEIGHT 1e-37f  /* the inverse of a smaller one would overflow */
#define logarithm logf
#else
typedef double real;
typedef uint64_t word;
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023
#define LEAST_EXPONENT (-200)
#define MOST_EXPONENT 300
#define TAYLOR_DEGREE 12
#define LEAST_WEIGHT 1e-300
#define logarithm log
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)

typedef real vector __attribute__((vector_size(VECTOR_BYTES)));
typedef word bits __attribute__((vector_size(VECTOR_BYTES)));
typedef real in_memory __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES), may_alias));
typedef real narrow __attribute__((vector_size(16)));

/* The vector that starts at a pointer to `real`, to read or to write. */
#define AT(pointer) (*(in_memory *)(pointer))

INLINE size whole_vectors(size count) { return (count + LANES - 1) / LANES * LANES; }

INLINE size least(size a, size b) { return a < b ? a : b; }

INLINE vector filled(real number) { return number - (vector){0}; }

/* Return a, or b where that is larger; a NaN in a stays. */
INLINE vector larger(vector a, vector b)
{
    bits takes_b = (bits)(b > a);
    return (vector)(((bits)b & takes_b) | ((bits)a & ~takes_b));
}

INLINE vector smaller(vector a, vector b)
{
    bits takes_b = (bits)(b < a);
    return (vector)(((bits)b & takes_b) | ((bits)a & ~takes_b));
}

INLINE vector magnitude(vector a) { return (vector)((bits)a & ~(bits)filled(-0.0f)); }

INLINE real lane_sum(vector a)
{
    union {
        vector whole;
        narrow parts[VECTOR_BYTES / 16];
    } split = {a};
    narrow sum = split.parts[0];
    UNROLLED for (int part = 1; part < VECTOR_BYTES / 16; part++) sum += split.parts[part];
#if REAL_BYTES == 4
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
#else
    return sum[0] + sum[1];
#endif
}

/* Return exp(x) for x <= MOST_EXPONENT, as 2^k exp(x - k log 2) with the nearest whole k. */
INLINE vector exponential(vector x)
{
    static const double inverse_factorials[] = {
        1.0,       1.0,        1.0 / 2,     1.0 / 6,      1.0 / 24,       1.0 / 120,      1.0 / 720,
        1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600,
    };
    /* log 2 in two parts, the first so short that its product with k is exact */
    const real log2_head = (real)0.693359375, log2_tail = (real)-2.1219444005469058277e-4;
    /* Adding this rounds to a whole number, and leaves k + EXPONENT_BIAS in the lowest bits. */
    const real rounder = (real)(1.5 * (double)((word)1 << MANTISSA_BITS) + EXPONENT_BIAS);

    x = larger(x, filled(LEAST_EXPONENT));
    vector rounded = x * (real)1.4426950408889634074 + rounder;
    vector k = rounded - rounder;
    vector rest = x - k * log2_head - k * log2_tail;
    vector series = filled((real)inverse_factorials[TAYLOR_DEGREE]);
    UNROLLED for (int power = TAYLOR_DEGREE - 1; power >= 0; power--)
        series = series * rest + (real)inverse_factorials[power];
    return series * (vector)((bits)rounded << MANTISSA_BITS);
}
