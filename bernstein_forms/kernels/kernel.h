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

/* DOLFINx's permutation bits of a batch of cells. */
INLINE mask bits_of(const uint32_t *bits, const int64_t *batch) {
  mask found = {0};
  UNROLL for (int i = 0; i < LANES << COMPLEX; i++) found[i] = bits[batch[i >> COMPLEX]];
  return found;
}

INLINE vec choose(mask first, vec a, vec b) { return (vec)((first & (mask)a) | (~first & (mask)b)); }

/* The functions of UFL that C lacks, or has under two names. */
#if COMPLEX
#define MATH(name) c##name
#define ABS cabs
#define CONJUGATE(a) ((a) * spread(CMPLX(1, -1)))
INLINE vec divide(vec a, vec b) {
  const vec squares = b * b;
  return times(a, CONJUGATE(b)) / (squares + SHUFFLE(squares, SWAPPED));
}
#else
#define MATH(name) name
#define ABS fabs
#define CONJUGATE(a) (a)
INLINE vec divide(vec a, vec b) { return a / b; }
#endif
