/* Between an array and the lanes of vectors. The coefficients of a cell or an entity stand in runs
   of consecutive places, and each lane has its own row with their starts. */

typedef struct {
  int count;
  const int32_t *length; /* NULL if all are one. */
  const int32_t *start; /* With axes (row, run). */
} runs;

/* v[i] and v[i + step] exchange blocks of `step` scalars. */
#define LOW(k, w) ((k) & (w) ? (LANES << COMPLEX) + (k) - (w) : (k))
#define HIGH(k, w) ((k) & (w) ? (LANES << COMPLEX) + (k) : (k) + (w))
#if LANES << COMPLEX == 8
#define DOUBLES(f, w) f(0, w), f(1, w), f(2, w), f(3, w), f(4, w), f(5, w), f(6, w), f(7, w)
#else
#define DOUBLES(f, w) f(0, w), f(1, w), f(2, w), f(3, w)
#endif
#define EXCHANGE(count, step)                                                                            \
  UNROLL for (int i = 0; i < count; i++) if (!(i & step)) {                                        \
    const vec a = v[i], b = v[i + step];                                                           \
    v[i] = PICK(a, b, DOUBLES(LOW, step << COMPLEX));                                              \
    v[i + step] = PICK(a, b, DOUBLES(HIGH, step << COMPLEX));                                      \
  }

/* Transpose LANES vectors of LANES scalars. */
INLINE void transpose(vec *v) {
  EXCHANGE(LANES, 1)
#if LANES > 2
  EXCHANGE(LANES, 2)
#endif
#if LANES > 4
  EXCHANGE(LANES, 4)
#endif
}

/* Runs of four, as on edges, fill half of a wide vector. Two lanes then share one. */
#if LANES == 8 && (defined __clang__ || __GNUC__ >= 12)
#define HALVES 1
typedef double half __attribute__((vector_size(sizeof(vec) / 2), aligned(8)));
#define JOINED(a, b) __builtin_shufflevector(a, b, 0, 1, 2, 3, 4, 5, 6, 7)
#define HALF(a, k) __builtin_shufflevector(a, a, k, k + 1, k + 2, k + 3)
#endif

/* u = the values of x in some rows. */
INLINE void gather(runs r, const int64_t *rows, const scalar *x, vec *u) {
  if (!r.length) {
    const int32_t *own[LANES];
    UNROLL for (int lane = 0; lane < LANES; lane++) own[lane] = r.start + rows[lane] * r.count;
    for (int i = 0; i < r.count; i++) u[i] = EACH_LANE(x[own[lane][i]]);
    return;
  }
  for (int run = 0; run < r.count; run++) {
    const scalar *own[LANES];
    UNROLL for (int lane = 0; lane < LANES; lane++)
      own[lane] = x + r.start[rows[lane] * r.count + run];
    int i = 0;
    for (; i + LANES <= r.length[run]; i += LANES) {
      vec v[LANES];
      UNROLL for (int lane = 0; lane < LANES; lane++) v[lane] = *(const vec *)(own[lane] + i);
      transpose(v);
      UNROLL for (int j = 0; j < LANES; j++) *u++ = v[j];
    }
#if HALVES
    if (i + 4 <= r.length[run]) {
      vec v[4];
      UNROLL for (int j = 0; j < 4; j++)
        v[j] = JOINED(*(const half *)(own[j] + i), *(const half *)(own[j + 4] + i));
      EXCHANGE(4, 1) EXCHANGE(4, 2)
      UNROLL for (int j = 0; j < 4; j++) *u++ = v[j];
      i += 4;
    }
#endif
    for (; i < r.length[run]; i++) *u++ = EACH_LANE(own[lane][i]);
  }
}

/* y = keep y + u, in the first `filled` of some rows. keep is 0 or 1. */
INLINE void scatter(runs r, const int64_t *rows, int filled, const vec *u, int keep, scalar *y) {
#define PUT(place, value) ((place) = keep ? (place) + (value) : (value))
  if (!r.length) {
    for (int lane = 0; lane < filled; lane++) {
      const int32_t *own = r.start + rows[lane] * r.count;
      _Pragma("GCC unroll 4") for (int i = 0; i < r.count; i++) PUT(y[own[i]], LANE(u[i], lane));
    }
    return;
  }
  for (int run = 0; run < r.count; run++) {
    scalar *own[LANES];
    UNROLL for (int lane = 0; lane < LANES; lane++)
      own[lane] = y + r.start[rows[lane] * r.count + run];
    int i = 0;
    if (filled == LANES) {
      for (; i + LANES <= r.length[run]; i += LANES) {
        vec v[LANES];
        UNROLL for (int j = 0; j < LANES; j++) v[j] = *u++;
        transpose(v);
        UNROLL for (int lane = 0; lane < LANES; lane++) PUT(*(vec *)(own[lane] + i), v[lane]);
      }
#if HALVES
      if (i + 4 <= r.length[run]) {
        vec v[4];
        UNROLL for (int j = 0; j < 4; j++) v[j] = *u++;
        EXCHANGE(4, 1) EXCHANGE(4, 2)
        UNROLL for (int j = 0; j < 4; j++) {
          PUT(*(half *)(own[j] + i), HALF(v[j], 0));
          PUT(*(half *)(own[j + 4] + i), HALF(v[j], 4));
        }
        i += 4;
      }
#endif
      for (; i < r.length[run]; i++, u++)
        UNROLL for (int lane = 0; lane < LANES; lane++) PUT(own[lane][i], LANE(*u, lane));
    }
    for (; i < r.length[run]; i++, u++)
      for (int lane = 0; lane < filled; lane++)
        PUT(y[r.start[rows[lane] * r.count + run] + i], LANE(*u, lane));
  }
}
