/* Types for all kernels. LANES and COMPLEX are defined when the code is compiled. */
#include <stdint.h>
#include <string.h>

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

INLINE vec times(vec a, vec b) {
#if COMPLEX
  vec c;
  UNROLL for (int i = 0; i < 2 * LANES; i += 2) {
    c[i] = a[i] * b[i] - a[i + 1] * b[i + 1];
    c[i + 1] = a[i] * b[i + 1] + a[i + 1] * b[i];
  }
  return c;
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
