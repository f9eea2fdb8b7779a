/* Writing into matrices in compressed-row form. */

/* Rows are short and far apart, so the processor would start to fetch each one too late. */
INLINE void prefetch_row(const petsc_int *range, const petsc_int *index, const scalar *value) {
  const petsc_int end = range[1] - range[0] < 512 ? range[1] : range[0] + 512;
  for (petsc_int p = range[0]; p < end; p += 64 / sizeof *value) __builtin_prefetch(value + p, 1);
  for (petsc_int p = range[0]; p < end; p += 64 / sizeof *index) __builtin_prefetch(index + p);
}

/* Add the matrices of the chosen cells, and return 1 if an entry has no place in the pattern.
   Negative rows and columns are skipped.

   `place` holds, for each column, where it stood in a recent row. The rows of one edge or face
   have the same columns, so that guess is nearly always right, and nothing is searched. */
int64_t insert(int64_t count, const int64_t *chosen, const scalar *matrices, int height,
               const petsc_int *rows, int width, const petsc_int *columns, const petsc_int *start,
               const petsc_int *index, scalar *value, petsc_int *place) {
  for (int64_t n = 0; n < count; n++) {
    const petsc_int *cell_rows = rows + chosen[n] * height;
    const petsc_int *cell_columns = columns + chosen[n] * width;
    for (int i = 0; i < height; i++) {
      if (cell_rows[i] < 0) continue;
      const petsc_int first = start[cell_rows[i]], length = start[cell_rows[i] + 1] - first;
      if (i + 1 < height && cell_rows[i + 1] >= 0)
        prefetch_row(start + cell_rows[i + 1], index, value);
      const petsc_int *row_index = index + first;
      const scalar *entries = matrices + (chosen[n] * height + i) * width;
      scalar *row_value = value + first;
      for (int j = 0; j < width; j++) {
        const petsc_int column = cell_columns[j];
        if (column < 0) continue;
        if (place[column] >= length || row_index[place[column]] != column) {
          for (petsc_int p = 0; p < length; p++) place[row_index[p]] = p;
          if (place[column] >= length || row_index[place[column]] != column) return 1;
        }
        row_value[place[column]] += entries[j];
      }
    }
  }
  return 0;
}
