/* Many small solves with real Cholesky factors L. A factor is packed row by row, and holds the
   reciprocals of its diagonal. */

typedef double block __attribute__((vector_size(32), aligned(8)));

INLINE scalar dot(int n, const double *a, const scalar *x) {
  scalar sum = 0;
  int i = 0;
#if !COMPLEX
  block part = {0};
  for (; i + 4 <= n; i += 4) part += *(const block *)(a + i) * *(const block *)(x + i);
  sum = (part[0] + part[1]) + (part[2] + part[3]);
#endif
  for (; i < n; i++) sum += a[i] * x[i];
  return sum;
}

/* y -= c a */
INLINE void subtract(int n, scalar c, const double *a, scalar *y) {
  int i = 0;
#if !COMPLEX
  for (; i + 4 <= n; i += 4) *(block *)(y + i) -= c * *(const block *)(a + i);
#endif
  for (; i < n; i++) y[i] -= c * a[i];
}

/* x = L^-1 x */
static void forward(int n, const double *row, scalar *x) {
  for (int i = 0; i < n; row += ++i) x[i] = (x[i] - dot(i, row, x)) * row[i];
}

/* x = L^-T x */
static void backward(int n, const double *factor, scalar *x) {
  for (int64_t i = n - 1; i >= 0; i--) {
    const double *row = factor + i * (i + 1) / 2;
    x[i] *= row[i];
    subtract(i, x[i], row, x);
  }
}

/* Add blocks to the packed matrices of their stars. Negative positions are skipped. */
void add_blocks(int64_t count, int size, const int64_t *offset, const int32_t *positions,
                const double *blocks, double *matrices) {
  int order[size];
  for (int64_t b = 0; b < count; b++, positions += size, blocks += size * size) {
    /* In the order of their positions, the DOFs fill the lower triangle without a test. */
    int kept = 0;
    for (int i = 0; i < size; i++) {
      if (positions[i] < 0) continue;
      int j = kept++;
      for (; j > 0 && positions[order[j - 1]] > positions[i]; j--) order[j] = order[j - 1];
      order[j] = i;
    }
    for (int i = 0; i < kept; i++) {
      const int64_t p = positions[order[i]];
      double *row = matrices + offset[b] + p * (p + 1) / 2;
      for (int j = 0; j <= i; j++) row[positions[order[j]]] += blocks[order[i] * size + order[j]];
    }
  }
}

/* z += the sum over the stars of their solutions for the residual r. */
void solve_stars(int64_t count, const int64_t *start, const int32_t *dofs, const int64_t *offset,
                 const double *factors, const scalar *r, scalar *z, scalar *x) {
  for (int64_t s = 0; s < count; s++) {
    const int n = start[s + 1] - start[s];
    const int32_t *own = dofs + start[s];
    for (int i = 0; i < n; i++) x[i] = r[own[i]];
    forward(n, factors + offset[s], x);
    backward(n, factors + offset[s], x);
    for (int i = 0; i < n; i++) z[own[i]] += x[i];
  }
}

/* Each cell has `outer` DOFs B, then `inner` DOFs I, with A_II = L L^T and Y = L^-1 A_IB.
   Keep t = L^-1 r_I, and move the residual to the skeleton: r_B -= Y^T t, r_I = 0. */
void eliminate(int64_t cells, int outer, int inner, const int32_t *dofs, const double *L,
               const double *Y, scalar *r, scalar *t, scalar *x) {
  for (int64_t c = 0; c < cells; c++) {
    for (int i = 0; i < inner; i++) t[i] = r[dofs[outer + i]], r[dofs[outer + i]] = 0;
    forward(inner, L, t);
    memset(x, 0, outer * sizeof *x);
    for (int i = 0; i < inner; i++, Y += outer) subtract(outer, t[i], Y, x);
    for (int j = 0; j < outer; j++) r[dofs[j]] += x[j];
    dofs += outer + inner, L += inner * (inner + 1) / 2, t += inner;
  }
}

/* z_I = L^-T (t - Y z_B) */
void substitute(int64_t cells, int outer, int inner, const int32_t *dofs, const double *L,
                const double *Y, scalar *z, scalar *t, scalar *x) {
  for (int64_t c = 0; c < cells; c++) {
    for (int j = 0; j < outer; j++) x[j] = z[dofs[j]];
    for (int i = 0; i < inner; i++, Y += outer) t[i] -= dot(outer, Y, x);
    backward(inner, L, t);
    for (int i = 0; i < inner; i++) z[dofs[outer + i]] = t[i];
    dofs += outer + inner, L += inner * (inner + 1) / 2, t += inner;
  }
}
