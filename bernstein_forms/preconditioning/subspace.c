/* One dense matrix for all entities of a dimension, between their own DOFs (rows) and the functions
   of their closures (columns). Each lane holds an entity. */

typedef struct {
  int64_t batches;
  const int64_t *batch_start; /* A batch has up to LANES entities. */
  int rows, columns;
  const int32_t *row_dofs, *column_dofs;
  /* The matrix and its transpose, in panels of PANEL results with axes (panel, term, result). */
  const double *to_rows, *to_columns;
  /* For the interior, the order of each batch's cells, and a group of entries for each order. */
  const int32_t *order;
  sparse turn;
  vec *row_values, *column_values, *turned; /* Work space, padded to whole panels. */
} block;

enum { PANEL = 8 };

static void multiply(int count, int terms, const double *panels, const vec *in, vec *out) {
  for (; count > PANEL / 2; count -= PANEL, out += PANEL, panels += PANEL * terms)
    combine(PANEL, terms, panels, PANEL, in, 1, out, 1);
  if (count > 0) combine(PANEL / 2, terms, panels, PANEL, in, 1, out, 1);
}

INLINE void gather(int size, const int32_t *dofs, int filled, const scalar *x, vec *u) {
  const int32_t *own[LANES];
  UNROLL for (int lane = 0; lane < LANES; lane++) own[lane] = dofs + (lane < filled) * lane * size;
  for (int i = 0; i < size; i++) u[i] = EACH_LANE(x[own[lane][i]]);
}

/* out[to[e]] = the sum of value[e] in[from[e]], over the entries of one order. */
INLINE void turn(const block *b, int order, const int32_t *to, const int32_t *from, const vec *in,
                 vec *out) {
  memset(out, 0, b->rows * sizeof(vec));
  for (int e = b->turn.start[order], end = b->turn.start[order + 1]; e < end; e++)
    out[to[e]] += b->turn.value[e] * in[from[e]];
}

/* c += the transposed matrix times r. */
void restrict_to_columns(const block *given, const scalar *r, scalar *c) {
  const block b = *given;
  for (int64_t batch = 0; batch < b.batches; batch++) {
    const int64_t first = b.batch_start[batch], filled = b.batch_start[batch + 1] - first;
    gather(b.rows, b.row_dofs + first * b.rows, filled, r, b.order ? b.turned : b.row_values);
    if (b.order) turn(&b, b.order[batch], b.turn.row, b.turn.column, b.turned, b.row_values);
    multiply(b.columns, b.rows, b.to_columns, b.row_values, b.column_values);
    const int32_t *dofs = b.column_dofs + first * b.columns;
    for (int lane = 0; lane < filled; lane++, dofs += b.columns)
      _Pragma("GCC unroll 4") for (int j = 0; j < b.columns; j++)
        c[dofs[j]] += LANE(b.column_values[j], lane);
  }
}

/* z = the matrix times c, in the rows of this block. */
void prolong_to_rows(const block *given, const scalar *c, scalar *z) {
  const block b = *given;
  for (int64_t batch = 0; batch < b.batches; batch++) {
    const int64_t first = b.batch_start[batch], filled = b.batch_start[batch + 1] - first;
    gather(b.columns, b.column_dofs + first * b.columns, filled, c, b.column_values);
    multiply(b.rows, b.columns, b.to_rows, b.column_values, b.order ? b.turned : b.row_values);
    if (b.order) turn(&b, b.order[batch], b.turn.column, b.turn.row, b.turned, b.row_values);
    const int32_t *dofs = b.row_dofs + first * b.rows;
    for (int lane = 0; lane < filled; lane++, dofs += b.rows)
      for (int i = 0; i < b.rows; i++) z[dofs[i]] = LANE(b.row_values[i], lane);
  }
}
