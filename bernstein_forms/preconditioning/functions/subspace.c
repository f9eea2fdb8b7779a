/* One dense matrix for all entities of a dimension, between their own DOFs (rows) and the functions
   of their closures (columns). Each lane holds an entity. */

typedef struct {
  int64_t batches;
  const int64_t *batch_start; /* A batch has up to LANES entities. */
  int rows, columns;
  runs row_dofs, column_dofs;
  /* The matrix and its transpose, in panels of PANEL results with axes (panel, term, result). */
  const double *to_rows, *to_columns;
  /* For the interior, the order of each batch's cells, and a group of entries for each order. */
  const int32_t *order;
  sparse turn;
  vec *row_values, *column_values, *turned; /* Work space, padded to whole panels. */
} block;

enum { PANEL = 12 };

static void multiply(int count, int terms, const double *panels, const vec *in, vec *out) {
  for (; count > 8; count -= PANEL, out += PANEL, panels += PANEL * terms)
    combine(PANEL, terms, panels, PANEL, in, 1, out, 1);
  if (count > 4)
    combine(8, terms, panels, PANEL, in, 1, out, 1);
  else if (count > 0)
    combine(4, terms, panels, PANEL, in, 1, out, 1);
}

/* The entities of a batch, and how many they are. Spare lanes repeat the first. */
INLINE int entities_of(const block *b, int64_t batch, int64_t *entities) {
  const int64_t first = b->batch_start[batch], filled = b->batch_start[batch + 1] - first;
  UNROLL for (int lane = 0; lane < LANES; lane++) entities[lane] = first + (lane < filled) * lane;
  return filled;
}

/* Start to load the runs of the batch after the next. On an unstructured mesh they lie far apart,
   and to wait for them would take up to half the time. */
INLINE void fetch(const block *b, int64_t batch, runs r, const scalar *x) {
  if (batch + 2 >= b->batches) return;
  for (int64_t entity = b->batch_start[batch + 2]; entity < b->batch_start[batch + 3]; entity++)
    for (int run = 0; run < r.count; run++) {
      const scalar *first = x + r.start[entity * r.count + run];
      __builtin_prefetch(first);
      if (r.length) __builtin_prefetch(first + r.length[run] - 1);
    }
}

/* Entities share their columns, so short runs of those are mostly in the cache already. */
INLINE void fetch_both(const block *b, int64_t batch, const scalar *rows, const scalar *columns) {
  fetch(b, batch, b->row_dofs, rows);
  if (b->column_dofs.length) fetch(b, batch, b->column_dofs, columns);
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
    int64_t entities[LANES];
    const int filled = entities_of(&b, batch, entities);
    gather(b.row_dofs, entities, r, b.order ? b.turned : b.row_values);
    if (b.order) turn(&b, b.order[batch], b.turn.row, b.turn.column, b.turned, b.row_values);
    fetch_both(&b, batch, r, c);
    multiply(b.columns, b.rows, b.to_columns, b.row_values, b.column_values);
    scatter(b.column_dofs, entities, filled, b.column_values, 1, c);
  }
}

/* z = the matrix times c, in the rows of this block. */
void prolong_to_rows(const block *given, const scalar *c, scalar *z) {
  const block b = *given;
  for (int64_t batch = 0; batch < b.batches; batch++) {
    int64_t entities[LANES];
    const int filled = entities_of(&b, batch, entities);
    gather(b.column_dofs, entities, c, b.column_values);
    fetch_both(&b, batch, z, c);
    multiply(b.rows, b.columns, b.to_rows, b.column_values, b.order ? b.turned : b.row_values);
    if (b.order) turn(&b, b.order[batch], b.turn.column, b.turn.row, b.turned, b.row_values);
    scatter(b.row_dofs, entities, filled, b.row_values, 0, z);
  }
}
