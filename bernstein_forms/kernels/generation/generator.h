/* The fixed parts of the generated kernels, which give them their sizes. */

/* out[i] = sum over j < terms of table[j][i] in[j], for i < count, in even blocks. */
INLINE void contract(int count, int terms, const double *table, const vec *in, int in_stride,
                     vec *out, int out_stride) {
  const int blocks = (count + 11) / 12, block = (count + blocks - 1) / blocks;
  int i = 0;
  for (; i + block <= count; i += block)
    combine(block, terms, table + i, count, in, in_stride, out + i * out_stride, out_stride);
  if (count % block)
    combine(count % block, terms, table + i, count, in, in_stride, out + i * out_stride, out_stride);
}

/* For each of up to three channels, out[α] = the sum of ∫ c B_α B_β in[β], from the moments of c.
   This overwrites `in`. The moments are read out of order, so those of the `next` batch, which end
   at `last`, are fetched meanwhile. */
INLINE void by_moments(int channels, int count, int terms, const uint16_t *place,
                       const double *out_scale, const double *in_scale, const vec *moments,
                       const vec *next, const vec *last, vec *in, vec *out) {
  for (int j = 0; j < terms; j++)
    UNROLL for (int c = 0; c < channels; c++) in[c * terms + j] *= in_scale[j];
  const int rows = count < 3 ? count : 3; /* The last group of rows overlaps the one before. */
  for (int first = 0; first < count; first += rows) {
    const int i = first + rows > count ? count - rows : first;
    vec sum[3][3] = {0};
    _Pragma("GCC unroll 2") for (int j = 0; j < terms; j++) {
      if (next < last) __builtin_prefetch(next++, 0, 2);
      UNROLL for (int k = 0; k < rows; k++) {
        const vec moment = moments[place[(i + k) * terms + j]];
        UNROLL for (int c = 0; c < channels; c++) sum[k][c] += times(moment, in[c * terms + j]);
      }
    }
    UNROLL for (int k = 0; k < rows; k++)
      UNROLL for (int c = 0; c < channels; c++)
        out[c * count + i + k] = out_scale[i + k] * sum[k][c];
  }
}

/* out += a sparse matrix times in. */
INLINE void expand(int entries, const uint16_t *row, const uint16_t *column, const double *value,
                   const vec *in, vec *out) {
  _Pragma("GCC unroll 4") for (int e = 0; e < entries; e++) out[row[e]] += value[e] * in[column[e]];
}

/* `gather` for an array of doubles, whatever the scalars are. */
INLINE void gather_real(runs r, const int64_t *rows, const double *x, vec *u) {
  for (int run = 0; run < r.count; run++)
    for (int i = 0; i < (r.length ? r.length[run] : 1); i++)
      *u++ = EACH_LANE(x[r.start[rows[lane] * r.count + run] + i]);
}

/* The functions of UFL that C lacks, or has under two names. */
#if COMPLEX
#define MATH(name) c##name
#define ABS cabs
#define CONJUGATE(a) ((a) * spread(CMPLX(1, -1)))
/* b is brought to unit size first, or its squares could leave the range of doubles. */
INLINE vec divide(vec a, vec b) {
  const vec parts = (vec)((mask)b & INT64_MAX), size = parts + SHUFFLE(parts, SWAPPED);
  const vec unit = b / size, squares = unit * b;
  return times(a, CONJUGATE(unit)) / (squares + SHUFFLE(squares, SWAPPED));
}
#else
#define MATH(name) name
#define ABS fabs
#define CONJUGATE(a) (a)
INLINE vec divide(vec a, vec b) { return a / b; }
#endif
