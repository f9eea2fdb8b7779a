/* One dense matrix for all entities of a dimension, between their own DOFs (rows) and the functions
   of their closures (columns). Each lane holds an entity. */

typedef struct {
  int64_t count;
  int rows, columns;
  const int32_t *row_dofs, *column_dofs;
  /* The matrix and its transpose, in panels of PANEL results with axes (panel, term, result). */
  const double *to_rows, *to_columns;
  /* For the interior, the order of each cell, and a group of entries for each order. */
  const int32_t *order;
  sparse turn;
  vec *row_values, *column_values; /* Work space, padded to whole panels. */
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

/* c += the transposed matrix times r. */
void restrict_to_columns(const block *given, const scalar *r, scalar *c) {
  const block b = *given;
  for (int64_t first = 0; first < b.count; first += LANES) {
    const int filled = b.count - first < LANES ? b.count - first : LANES;
    const int32_t *dofs = b.row_dofs + first * b.rows;
    if (b.order) {
      memset(b.row_values, 0, b.rows * sizeof(vec));
      for (int lane = 0; lane < filled; lane++, dofs += b.rows) {
        const int32_t *group = b.turn.start + b.order[first + lane];
        for (int e = group[0], end = group[1]; e < end; e++)
          LANE(b.row_values[b.turn.row[e]], lane) += b.turn.value[e] * r[dofs[b.turn.column[e]]];
      }
    } else {
      gather(b.rows, dofs, filled, r, b.row_values);
    }
    multiply(b.columns, b.rows, b.to_columns, b.row_values, b.column_values);
    dofs = b.column_dofs + first * b.columns;
    for (int lane = 0; lane < filled; lane++, dofs += b.columns)
      _Pragma("GCC unroll 4") for (int j = 0; j < b.columns; j++)
        c[dofs[j]] += LANE(b.column_values[j], lane);
  }
}

/* z = the matrix times c, in the rows of this block. */
void prolong_to_rows(const block *given, const scalar *c, scalar *z) {
  const block b = *given;
  for (int64_t first = 0; first < b.count; first += LANES) {
    const int filled = b.count - first < LANES ? b.count - first : LANES;
    gather(b.columns, b.column_dofs + first * b.columns, filled, c, b.column_values);
    multiply(b.rows, b.columns, b.to_rows, b.column_values, b.row_values);
    const int32_t *dofs = b.row_dofs + first * b.rows;
    for (int lane = 0; lane < filled; lane++, dofs += b.rows) {
      if (!b.order) {
        for (int i = 0; i < b.rows; i++) z[dofs[i]] = LANE(b.row_values[i], lane);
        continue;
      }
      const int32_t *group = b.turn.start + b.order[first + lane];
      for (int i = 0; i < b.rows; i++) z[dofs[i]] = 0;
      for (int e = group[0], end = group[1]; e < end; e++)
        z[dofs[b.turn.column[e]]] += b.turn.value[e] * LANE(b.row_values[b.turn.row[e]], lane);
    }
  }
}
