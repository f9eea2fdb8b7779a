/* The fixed parts of the action kernels. The generated code gives them their sizes. */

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

/* out += a sparse matrix times in. Small ones are unrolled, and their entries become constants. */
INLINE void expand(int entries, const uint16_t *row, const uint16_t *column, const double *value,
                   const vec *in, vec *out) {
  if (entries <= 256) {
    _Pragma("GCC unroll 256") for (int e = 0; e < entries; e++)
      out[row[e]] += value[e] * in[column[e]];
  } else {
    _Pragma("GCC unroll 4") for (int e = 0; e < entries; e++)
      out[row[e]] += value[e] * in[column[e]];
  }
}

/* Add the reference coefficients of one cell to a lane. */
INLINE void gather(int size, const int32_t *dofs, sparse turn, int orientation, const scalar *x,
                   vec *u, int lane) {
  const int end = turn.start[(orientation + 1) * size];
  _Pragma("GCC unroll 4") for (int e = turn.start[orientation * size]; e < end; e++)
    LANE(u[turn.row[e]], lane) += turn.value[e] * x[dofs[turn.column[e]]];
}

/* The transpose of gather. */
INLINE void scatter(int size, const int32_t *dofs, sparse turn, int orientation, const vec *v,
                    scalar *y, int lane) {
  const int end = turn.start[(orientation + 1) * size];
  _Pragma("GCC unroll 4") for (int e = turn.start[orientation * size]; e < end; e++)
    y[dofs[turn.column[e]]] += turn.value[e] * LANE(v[turn.row[e]], lane);
}
