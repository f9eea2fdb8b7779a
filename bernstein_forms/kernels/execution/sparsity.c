/* Building patterns in compressed-row form. */

/* The sorted union of the columns of each group's cells, which are cells[cell_start[g]] onwards.
   Each cell has `width` sorted columns. The unions go to `merged`, from start[g] on. */
void merge_columns(int64_t groups, const int64_t *cell_start, const int64_t *cells, int width,
                   const petsc_int *columns, int64_t *start, petsc_int *merged, petsc_int *spare) {
  start[0] = 0;
  for (int64_t g = 0; g < groups; g++) {
    petsc_int *out = merged + start[g];
    int64_t length = 0;
    for (int64_t c = cell_start[g]; c < cell_start[g + 1]; c++) {
      const petsc_int *a = memcpy(spare, out, length * sizeof *out), *a_end = a + length;
      const petsc_int *b = columns + cells[c] * width, *b_end = b + width;
      for (length = 0; a < a_end && b < b_end;) {
        const petsc_int x = *a, y = *b;
        out[length++] = x < y ? x : y;
        a += x <= y, b += y <= x;
      }
      while (a < a_end) out[length++] = *a++;
      while (b < b_end) out[length++] = *b++;
    }
    start[g + 1] = start[g] + length;
  }
}

/* Row i gets the columns of group[i]. */
void repeat_rows(int64_t rows, const int64_t *group, const int64_t *group_start,
                 const petsc_int *group_columns, petsc_int *columns) {
  for (int64_t i = 0; i < rows; i++) {
    const int64_t first = group_start[group[i]], length = group_start[group[i] + 1] - first;
    memcpy(columns, group_columns + first, length * sizeof *columns);
    columns += length;
  }
}
