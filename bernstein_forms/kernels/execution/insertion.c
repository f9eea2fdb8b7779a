/* Writing into matrices in compressed-row form. */

/* Rows are short and far apart, so the processor would start to fetch each one too late. */
INLINE void prefetch_row(const petsc_int *range, const petsc_int *index, const scalar *value) {
  const petsc_int end = range[1] - range[0] < 512 ? range[1] : range[0] + 512;
  for (petsc_int p = range[0]; p < end; p += 64 / sizeof *value) __builtin_prefetch(value + p, 1);
  for (petsc_int p = range[0]; p < end; p += 64 / sizeof *index) __builtin_prefetch(index + p);
}

/* Where some columns stand in a row, or -1 for those that are skipped. Return 1 if one is missing.
   `place` is work space, with a number for each column of the matrix. */
INLINE int find(int width, const petsc_int *columns, petsc_int length, const petsc_int *index,
                petsc_int *place, petsc_int *found) {
  for (petsc_int p = 0; p < length; p++) place[index[p]] = p;
  for (int j = 0; j < width; j++) {
    found[j] = columns[j] < 0 ? -1 : place[columns[j]];
    if (columns[j] >= 0 && (found[j] >= length || index[found[j]] != columns[j])) return 1;
  }
  return 0;
}

/* Add the matrices of the chosen cells, and return 1 if an entry has no place in the pattern.
   Negative rows and columns are skipped. The rows of one edge or face have the same columns, so
   their places are found once. */
int64_t insert(int64_t count, const int64_t *chosen, const scalar *matrices, int height,
               const petsc_int *rows, int width, const petsc_int *columns, const petsc_int *start,
               const petsc_int *index, scalar *value, petsc_int *place) {
  petsc_int found[width];
  for (int64_t n = 0; n < count; n++) {
    const petsc_int *cell_rows = rows + chosen[n] * height;
    const petsc_int *cell_columns = columns + chosen[n] * width;
    petsc_int known = 0, known_length = -1;
    for (int i = 0; i < height; i++) {
      if (cell_rows[i] < 0) continue;
      const petsc_int first = start[cell_rows[i]], length = start[cell_rows[i] + 1] - first;
      if (i + 1 < height && cell_rows[i + 1] >= 0)
        prefetch_row(start + cell_rows[i + 1], index, value);
      if (length != known_length || memcmp(index + first, index + known, length * sizeof *index)) {
        if (find(width, cell_columns, length, index + first, place, found)) return 1;
        known = first, known_length = length;
      }
      const scalar *entries = matrices + (chosen[n] * height + i) * width;
      scalar *row = value + first;
      _Pragma("GCC unroll 4") for (int j = 0; j < width; j++)
        if (found[j] >= 0) row[found[j]] += entries[j];
    }
  }
  return 0;
}
