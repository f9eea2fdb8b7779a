/* Types for all kernels. LANES and COMPLEX are defined when the code is compiled. */
#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

/* glibc defines this only for GCC. */
#ifndef CMPLX
#define CMPLX(x, y) __builtin_complex((double)(x), (double)(y))
#endif

#if COMPLEX
typedef double _Complex scalar;
#else
typedef double scalar;
#endif

/* One scalar for each of LANES cells. Complex lanes hold pairs (real, imaginary), so sums and
   products with a real number are the compiler's own vector operations in both cases. */
typedef double vec __attribute__((vector_size(LANES * sizeof(scalar)), aligned(8)));
#define LANE(v, lane) (((scalar *)&(v))[lane])

/* Entries of a sparse matrix in groups: group g is entries start[g] to start[g + 1] - 1. */
typedef struct {
  const int32_t *start, *row, *column;
  const double *value;
} sparse;

#define ALIGNED __attribute__((aligned(64)))
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

/* A scalar for each lane, from an expression in `lane`. */
#if COMPLEX
#define SET_LANE(v, s) ((v)[2 * lane] = creal(s), (v)[2 * lane + 1] = cimag(s))
#define GET_LANE(v) CMPLX((v)[2 * lane], (v)[2 * lane + 1])
#else
#define SET_LANE(v, s) ((v)[lane] = (s))
#define GET_LANE(v) ((v)[lane])
#endif
#define EACH_LANE(expression)                                                                      \
  ({                                                                                               \
    vec each = {0};                                                                                \
    UNROLL for (int lane = 0; lane < LANES; lane++) {                                              \
      const scalar one = (expression);                                                             \
      SET_LANE(each, one);                                                                         \
    }                                                                                              \
    each;                                                                                          \
  })

/* f(i) for the first double of each pair in a vector, as a list. Vectors that are written out whole
   compile a hundred times faster than those that are filled in a loop. */
#if LANES << COMPLEX == 8
#define PAIRS(f) f(0), f(2), f(4), f(6)
#else
#define PAIRS(f) f(0), f(2)
#endif
typedef int64_t mask __attribute__((vector_size(sizeof(vec)), aligned(8)));
#ifdef __clang__
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PICK(a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#endif
#define SHUFFLE(v, f) PICK(v, v, PAIRS(f))
#define FIRST(i) i, i
#define SECOND(i) i + 1, i + 1
#define SWAPPED(i) i + 1, i

/* One scalar in all lanes. */
INLINE vec spread(scalar s) {
#define PARTS(i) __real__ s, COMPLEX ? __imag__ s : __real__ s
  return (vec){PAIRS(PARTS)};
}

INLINE vec times(vec a, vec b) {
#if COMPLEX
  return SHUFFLE(a, FIRST) * b + SHUFFLE(a, SECOND) * spread(CMPLX(-1, 1)) * SHUFFLE(b, SWAPPED);
#else
  return a * b;
#endif
}

/* out[i] = sum over j < terms of table[j][i] in[j], for i < count <= 16, in registers. */
INLINE void combine(int count, int terms, const double *table, int table_stride, const vec *in,
                    int in_stride, vec *out, int out_stride) {
  vec sum[16];
  UNROLL for (int i = 0; i < count; i++) sum[i] = table[i] * in[0];
  for (int j = 1; j < terms; j++) {
    vec x = in[j * in_stride];
    UNROLL for (int i = 0; i < count; i++) sum[i] += table[j * table_stride + i] * x;
  }
  UNROLL for (int i = 0; i < count; i++) out[i * out_stride] = sum[i];
}

/* DOLFINx's permutation bits of a batch of cells. */
INLINE mask bits_of(const uint32_t *bits, const int64_t *batch) {
  mask found = {0};
  UNROLL for (int i = 0; i < LANES << COMPLEX; i++) found[i] = bits[batch[i >> COMPLEX]];
  return found;
}

INLINE vec choose(mask first, vec a, vec b) { return (vec)((first & (mask)a) | (~first & (mask)b)); }
