/* Cell matrices from the moments of the coefficients against the monomials λ^γ.

   λ^α λ^β = λ^(α+β), so an entry is a short sum of moments. They are stored in a box with one
   axis for each of γ_1, ..., γ_n, where the place of α + β is the sum of the places of α and β. */

/* A job integrates a point factor against all monomials of one degree. Factor -1 stands for one. */
typedef struct {
  int factor, monomials;
  int table, places; /* Where its parts of `monomials` and `places` start. */
  int uses;          /* How many of `uses` are its own. */
} job;

/* The moments of a job, times a cell factor, are added to a box. */
typedef struct {
  int box, factor, is_first;
} use;

/* A step of the trial functions' DOF transformation: see turning.py. */
typedef struct {
  int start, size, shift, width, least;
} step;

typedef struct {
  /* The cells, and where the matrix of each stands among all those that are made. */
  const int32_t *cells;
  const int64_t *slots;
  /* The DOF transformations: the rows' in groups by orientation and basis function, and the
     columns' in groups by step. */
  int rows, columns, step_count;
  const int32_t *orientation, *steps;
  const uint32_t *bits;
  sparse row_turn, column_turn;
  /* The stored factors. */
  int points, point_factors, cell_factors;
  const vec *point, *cell;
  /* The moments. */
  int job_count;
  const int32_t *jobs, *uses, *places;
  const double *monomials;
  /* The test functions, in groups by function and trial channel, and the trial functions. The β of
     trial channel c have the places channel_start[c] onwards. */
  int channels;
  const int32_t *channel_start;
  sparse sources, expansion;
  /* Work space. */
  vec *moments, *partial, *row, *spare;
} tables;

enum { BLOCK = 8 }; /* Tables and lists of places are padded to multiples of this. */

static void find_moments(const tables *t, const vec *point, const vec *cell) {
  const vec one = spread(1);
  const use *uses = (const use *)t->uses;
  for (int j = 0; j < t->job_count; j++) {
    const job w = ((const job *)t->jobs)[j];
    const int terms = w.factor < 0 ? 1 : t->points;
    for (int first = 0; first < w.monomials; first += BLOCK) {
      vec sum[BLOCK];
      combine(BLOCK, terms, t->monomials + w.table + first * terms, BLOCK,
              w.factor < 0 ? &one : point + w.factor, t->point_factors, sum, 1);
      const int count = w.monomials - first < BLOCK ? w.monomials - first : BLOCK;
      for (const use *u = uses; u < uses + w.uses; u++) {
        const vec factor = u->factor < 0 ? one : cell[u->factor];
        for (int i = 0; i < count; i++) {
          vec *moment = t->moments + u->box + t->places[w.places + first + i];
          *moment = u->is_first ? times(factor, sum[i]) : *moment + times(factor, sum[i]);
        }
      }
    }
    uses += w.uses;
  }
}

/* One test function against λ^β in each trial channel. */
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
  memset(row, 0, columns * sizeof *row);
  _Pragma("GCC unroll 4") for (int e = 0, end = expansion.start[1]; e < end; e++)
    row[expansion.row[e]] += expansion.value[e] * partial[expansion.column[e]];
}

/* Turn the columns of a row to the bases of the mesh, in all lanes at once. */
INLINE void turn_columns(const tables *t, mask bits, vec *row, vec *spare) {
  const sparse turn = t->column_turn;
  for (int n = 0; n < t->step_count; n++) {
    const step s = ((const step *)t->steps)[n];
    const mask chosen = (bits >> s.shift & s.width) > s.least;
    vec *u = row + s.start;
    for (int i = 0; i < s.size; i++) spare[i] = u[i], u[i] = choose(chosen, (vec){0}, u[i]);
    _Pragma("GCC unroll 4") for (int e = turn.start[n], end = turn.start[n + 1]; e < end; e++)
      u[turn.row[e]] += choose(chosen, turn.value[e] * spare[turn.column[e]], (vec){0});
  }
}

/* target += weight times one lane of a row, whose groups of LANES vectors are transposed. */
INLINE void add_row(int columns, double weight, const vec *row, int lane, scalar *target) {
  int j = 0;
  for (; j + LANES <= columns; j += LANES) *(vec *)(target + j) += weight * row[j + lane];
  for (int i = 0; j + i < columns; i++) target[j + i] += weight * LANE(row[j + lane], i);
}

/* Add the matrices of cells[begin], ..., cells[end - 1] to out[slot - first_slot]. */
void add_cell_matrices(const tables *given, int64_t begin, int64_t end, int64_t first_slot,
                       scalar *out) {
  const tables t = *given;
  for (int64_t batch = begin / LANES; batch * LANES < end; batch++) {
    find_moments(given, t.point + batch * t.points * t.point_factors, t.cell + batch * t.cell_factors);
    int64_t cells[LANES];
    for (int lane = 0; lane < LANES; lane++)
      cells[lane] = t.cells[batch * LANES + lane < end ? batch * LANES + lane : end - 1];
    const mask bits = t.step_count ? bits_of(t.bits, cells) : (mask){0};
    for (int i = 0; i < t.rows; i++) {
      test_against_monomials(t.channels, t.channel_start, t.places, t.sources.start + i * t.channels,
                             t.sources, t.moments, t.partial);
      to_basis(t.columns, t.expansion, t.partial, t.row);
      turn_columns(&t, bits, t.row, t.spare);
      for (int j = 0; j < t.columns; j += LANES) transpose(t.row + j);
      for (int lane = 0; lane < LANES; lane++) {
        const int64_t index = batch * LANES + lane;
        if (index < begin || index >= end) continue;
        const int32_t *group = t.row_turn.start + t.orientation[cells[lane]] * t.rows + i;
        scalar *matrix = out + (t.slots[index] - first_slot) * t.rows * t.columns;
        for (int e = group[0]; e < group[1]; e++)
          add_row(t.columns, t.row_turn.value[e], t.row, lane,
                  matrix + t.row_turn.column[e] * t.columns);
      }
    }
  }
}
