/* Cell matrices from the moments of the coefficients against the monomials λ^γ.

   λ^α λ^β = λ^(α+β), so an entry is a short sum of moments. They are stored in a box with one
   axis for each of γ_1, ..., γ_n, where the place of α + β is the sum of the places of α and β. */

/* One job integrates a point factor against all monomials of one degree. */
typedef struct {
  int32_t factor, monomials, table, places;
} job;

enum { BLOCK = 8 }; /* Tables and lists of places are padded to multiples of this. */

/* Group j of `uses` says where job j goes: the box at `row`, times the cell factor `column`.
   `value` is 1 for the first term of a box. Factor -1 stands for one. */
static void find_moments(int jobs, const job *work, sparse uses, const double *tables,
                         const int32_t *places, int points, int point_factors, const vec *point,
                         const vec *cell, vec *moments) {
  vec one = {0};
  for (int lane = 0; lane < LANES; lane++) LANE(one, lane) = 1;
  for (int j = 0; j < jobs; j++) {
    const job w = work[j];
    const int terms = w.factor < 0 ? 1 : points;
    for (int first = 0; first < w.monomials; first += BLOCK) {
      vec sum[BLOCK];
      combine(BLOCK, terms, tables + w.table + first * terms, BLOCK,
              w.factor < 0 ? &one : point + w.factor, point_factors, sum, 1);
      const int count = w.monomials - first < BLOCK ? w.monomials - first : BLOCK;
      for (int e = uses.start[j]; e < uses.start[j + 1]; e++) {
        const vec factor = uses.column[e] < 0 ? one : cell[uses.column[e]];
        for (int i = 0; i < count; i++) {
          vec *moment = moments + uses.row[e] + places[w.places + first + i];
          *moment = uses.value[e] ? times(factor, sum[i]) : *moment + times(factor, sum[i]);
        }
      }
    }
  }
}

/* One test function against λ^β in each trial channel. Group c of `sources` lists its terms for
   channel c, whose β have the places channel_start[c] onwards. */
INLINE void test_against_monomials(int channels, const int32_t *channel_start,
                                   const int32_t *places, const int32_t *group, sparse sources,
                                   const vec *moments, vec *out) {
  for (int c = 0; c < channels; c++)
    for (int b = channel_start[c]; b < channel_start[c + 1]; b += BLOCK) {
      vec sum[BLOCK] = {0};
      const vec *moment[BLOCK];
      UNROLL for (int i = 0; i < BLOCK; i++) moment[i] = moments + places[b + i];
      for (int e = group[c]; e < group[c + 1]; e++)
        UNROLL for (int i = 0; i < BLOCK; i++)
          sum[i] += sources.value[e] * moment[i][sources.column[e]];
      UNROLL for (int i = 0; i < BLOCK; i++) out[b + i] = sum[i];
    }
}

/* From the monomials of the trial channels to the trial basis. */
INLINE void to_basis(int columns, sparse expansion, const vec *partial, vec *row) {
  for (int j = 0; j < columns; j++) {
    vec sum = {0};
    for (int e = expansion.start[j]; e < expansion.start[j + 1]; e++)
      sum += expansion.value[e] * partial[expansion.column[e]];
    row[j] = sum;
  }
}

/* target += weight times one lane of a row, turned to the basis of the mesh. */
INLINE void add_row(int columns, sparse turn, int orientation, double weight, const scalar *lane,
                    scalar *target) {
  const int end = turn.start[(orientation + 1) * columns];
  for (int e = turn.start[orientation * columns]; e < end; e++)
    target[turn.column[e]] += weight * turn.value[e] * lane[turn.row[e] * LANES];
}

/* Add the matrices of cells[begin], ..., cells[end - 1] to out[cell - first_cell]. */
void add_cell_matrices(int64_t begin, int64_t end, int64_t first_cell, scalar *out,
                       const int32_t *cells, const int32_t *orientation, int rows, sparse row_turn,
                       int columns, sparse column_turn, int points, int point_factors,
                       const vec *point, int cell_factors, const vec *cell, int jobs,
                       const int32_t *work, sparse uses, const double *tables,
                       const int32_t *places, int channels, const int32_t *channel_start,
                       sparse sources, sparse expansion, vec *moments, vec *partial, vec *row) {
  for (int64_t batch = begin / LANES; batch * LANES < end; batch++) {
    find_moments(jobs, (const job *)work, uses, tables, places, points, point_factors,
                 point + batch * points * point_factors, cell + batch * cell_factors, moments);
    for (int i = 0; i < rows; i++) {
      test_against_monomials(channels, channel_start, places, sources.start + i * channels, sources,
                             moments, partial);
      to_basis(columns, expansion, partial, row);
      for (int lane = 0; lane < LANES; lane++) {
        const int64_t index = batch * LANES + lane;
        if (index < begin || index >= end) continue;
        const int o = orientation[cells[index]];
        scalar *matrix = out + (cells[index] - first_cell) * rows * columns;
        for (int t = row_turn.start[o * rows + i]; t < row_turn.start[o * rows + i + 1]; t++)
          add_row(columns, column_turn, o, row_turn.value[t], &LANE(*row, lane),
                  matrix + row_turn.column[t] * columns);
      }
    }
  }
}
