// Sparse lower triangular matrices, stored by columns with the diagonal first, and their Cholesky factorisation.
//
// A supernode is a run of columns that share their rows below the run, so its work is on dense, contiguous vectors.
// Its update of the later columns is a triangle, whose places among the values are listed in `targets`.
namespace m {
constexpr i64 SPARSE_STRIP = 256;

// Most columns of a hierarchy stand alone and are short. With their height known, they need no loop.
#define SPARSE_BY_HEIGHT(call) \
  switch (height) { \
    case 1: call(1); continue; \
    case 2: call(2); continue; \
    case 3: call(3); continue; \
    case 4: call(4); continue; \
    case 5: call(5); continue; \
    case 6: call(6); continue; \
  }

template <int Height, class T>
static inline ALWAYS_INLINE bool short_column(T* l, i64 start, const int* __restrict targets) {
  T p[Height];
  const T pivot = l[start], root = m::sqrt(pivot), inverse = root * (1 / pivot);
  l[start] = root;
#pragma GCC unroll 8
  for (int r = 1; r < Height; ++r) l[start + r] = p[r] = l[start + r] * inverse;
#pragma GCC unroll 8
  for (int row = 1; row < Height; ++row)
#pragma GCC unroll 8
    for (int r = row; r < Height; ++r) l[*targets++] -= p[row] * p[r];
  return pivot > 0;
}

template <int Height, class T>
static inline ALWAYS_INLINE void short_column_adjoint(const T* __restrict p, T* bar, i64 start,
                                                      const int* __restrict targets) {
  T own[Height], total = 0;
  const T inverse = 1 / p[0];
#pragma GCC unroll 8
  for (int r = 0; r < Height; ++r) own[r] = bar[start + r];
#pragma GCC unroll 8
  for (int row = 1; row < Height; ++row)
#pragma GCC unroll 8
    for (int r = row; r < Height; ++r) {
      const T g = bar[*targets++];
      own[r] -= g * p[row], own[row] -= g * p[r];
    }
#pragma GCC unroll 8
  for (int r = 1; r < Height; ++r) total += (bar[start + r] = own[r] * inverse) * p[r];
  bar[start] = (own[0] - total) * inverse / 2;
}

template <class T>
static NEVER_INLINE void sparse_cholesky(const T* __restrict a, const int* __restrict starts, const int* __restrict,
                                         const int* __restrict nodes, const int* __restrict targets, T* l,
                                         bool* __restrict sound, i64 size) {
  for (i64 k = 0; k < starts[size]; ++k) l[k] = a[k];
  bool positive = true;
  for (; *nodes < size; ++nodes) {
    const i64 first = nodes[0], width = nodes[1] - first, height = starts[first + 1] - starts[first];
#define SPARSE_CALL(h) (positive &= short_column<h>(l, starts[first], targets), targets += h * (h - 1) / 2)
    if (width == 1) SPARSE_BY_HEIGHT(SPARSE_CALL)
#undef SPARSE_CALL
    // Entry r of column(c) is in row r of the supernode.
    auto column = [&](i64 c) { return l + starts[first + c] - c; };
    // out[r] -= the product of rows r and `row` over the first `count` columns, for r from `from` on.
    auto reduce = [&](T* __restrict out, i64 row, i64 count, i64 from, i64 length) ALWAYS_INLINE {
      i64 c = 0;
      for (; c + 4 <= count; c += 4) {
        const T *p = column(c), *q = column(c + 1), *s = column(c + 2), *t = column(c + 3);
        const T pr = p[row], qr = q[row], sr = s[row], tr = t[row];
        INDEPENDENT for (i64 r = 0; r < length; ++r)
          out[r] -= (pr * p[from + r] + qr * q[from + r]) + (sr * s[from + r] + tr * t[from + r]);
      }
      for (; c < count; ++c) {
        const T* p = column(c);
        const T pr = p[row];
        INDEPENDENT for (i64 r = 0; r < length; ++r) out[r] -= pr * p[from + r];
      }
    };
    for (i64 c = 0; c < width; ++c) {
      T* own = column(c);
      if (c) reduce(own + c, c, c, c, height - c);
      positive &= own[c] > 0;
      const T inverse = 1 / (own[c] = m::sqrt(own[c]));
      for (i64 r = c + 1; r < height; ++r) own[r] *= inverse;
    }
    for (i64 row = width; row < height; ++row) {
      if (width == 1) {
        const T* p = column(0);
        const T pr = p[row];
        for (i64 r = row; r < height; ++r) l[*targets++] -= pr * p[r];
        continue;
      }
      for (i64 from = row; from < height; from += SPARSE_STRIP) {
        const i64 length = height - from < SPARSE_STRIP ? height - from : SPARSE_STRIP;
        T strip[SPARSE_STRIP];
        for (i64 r = 0; r < length; ++r) strip[r] = l[targets[r]];
        reduce(strip, row, width, from, length);
        for (i64 r = 0; r < length; ++r) l[*targets++] = strip[r];
      }
    }
  }
  if ((*sound = positive)) return;
  for (i64 k = 0; k < starts[size]; ++k) l[k] = 0;
  for (i64 j = 0; j < size; ++j) l[starts[j]] = a[starts[j]] > 0 ? m::sqrt(a[starts[j]]) : 1;
}

// The reverse pass of the factorisation (Smith 1995): from the gradient by the factor to that by the matrix.
template <class T>
static NEVER_INLINE void sparse_cholesky_adjoint(const T* __restrict l, const T* __restrict gradient,
                                                 const int* __restrict starts, const int* __restrict,
                                                 const int* __restrict nodes, const int* __restrict targets, T* bar,
                                                 i64 size) {
  for (i64 k = 0; k < starts[size]; ++k) bar[k] = gradient[k];
  for (; *nodes < size; ++nodes) {
    const i64 below = starts[*nodes + 1] - starts[*nodes] - (nodes[1] - *nodes);
    targets += below * (below + 1) / 2;
  }
  for (; *nodes > 0; --nodes) {
    const i64 first = nodes[-1], width = nodes[0] - first, height = starts[first + 1] - starts[first];
#define SPARSE_CALL(h) short_column_adjoint<h>(l + starts[first], bar, starts[first], targets -= h * (h - 1) / 2)
    if (width == 1) SPARSE_BY_HEIGHT(SPARSE_CALL)
#undef SPARSE_CALL
    auto place = [&](i64 c) { return starts[first + c] - c; };
    auto spread = [&](const T* __restrict from_bar, i64 row, i64 count, i64 from, i64 length) ALWAYS_INLINE {
      i64 c = 0;
      for (; c + 2 <= count; c += 2) {
        const T *p = l + place(c), *q = l + place(c + 1);
        T *pb = bar + place(c), *qb = bar + place(c + 1), pt = 0, qt = 0;
        const T pr = p[row], qr = q[row];
        INDEPENDENT for (i64 r = 0; r < length; ++r) {
          const T g = from_bar[r];
          pt += g * p[from + r], qt += g * q[from + r];
          pb[from + r] -= g * pr, qb[from + r] -= g * qr;
        }
        pb[row] -= pt, qb[row] -= qt;
      }
      if (c < count) {
        const T* p = l + place(c);
        T *pb = bar + place(c), pt = 0;
        const T pr = p[row];
        INDEPENDENT for (i64 r = 0; r < length; ++r) pt += from_bar[r] * p[from + r], pb[from + r] -= from_bar[r] * pr;
        pb[row] -= pt;
      }
    };
    const int* target = targets -= (height - width) * (height - width + 1) / 2;
    for (i64 row = width; row < height; ++row) {
      if (width == 1) {
        const T* p = l + place(0);
        T *pb = bar + place(0), total = 0;
        const T pr = p[row];
        for (i64 r = row; r < height; ++r) {
          const T g = bar[*target++];
          total += g * p[r], pb[r] -= g * pr;
        }
        pb[row] -= total;
        continue;
      }
      for (i64 from = row; from < height; from += SPARSE_STRIP) {
        const i64 length = height - from < SPARSE_STRIP ? height - from : SPARSE_STRIP;
        T strip[SPARSE_STRIP];
        for (i64 r = 0; r < length; ++r) strip[r] = bar[*target++];
        spread(strip, row, width, from, length);
      }
    }
    for (i64 c = width - 1; c >= 0; --c) {
      const T* own = l + place(c);
      T *own_bar = bar + place(c), total = 0;
      const T inverse = 1 / own[c];
      for (i64 r = c + 1; r < height; ++r) total += (own_bar[r] *= inverse) * own[r];
      own_bar[c] = (own_bar[c] - total) * inverse / 2;
      if (c) spread(own_bar + c, c, c, c, height - c);
    }
  }
}

template <class T, bool Transposed>
static NEVER_INLINE void sparse_solve(const T* __restrict l, const T* __restrict right, const int* __restrict starts,
                                      const int* __restrict rows, T* __restrict x, i64 size) {
  if (Transposed) {
    for (i64 j = size - 1; j >= 0; --j) {
      T rest = right[j];
      for (i64 k = starts[j + 1] - 1; k > starts[j]; --k) rest -= l[k] * x[rows[k]];
      x[j] = rest * (1 / l[starts[j]]);
    }
    return;
  }
  for (i64 j = 0; j < size; ++j) x[j] = right[j];
  for (i64 j = 0; j < size; ++j) {
    const T own = x[j] *= 1 / l[starts[j]];
    for (i64 k = starts[j] + 1; k < starts[j + 1]; ++k) x[rows[k]] -= l[k] * own;
  }
}

// The same for a batch of matrices with one pattern.
template <class T, i64 Batch, i64 N, i64 Entries>
static void sparse_cholesky(const T* a, const int* starts, const int* rows, const int* nodes, const int* targets, T* l,
                            bool* sound) {
  for (i64 b = 0; b < Batch; ++b)
    sparse_cholesky(a + b * Entries, starts, rows, nodes, targets, l + b * Entries, sound + b, N);
}
template <class T, i64 Batch, i64 N, i64 Entries>
static void sparse_cholesky_adjoint(const T* l, const T* gradient, const int* starts, const int* rows, const int* nodes,
                                    const int* targets, T* bar) {
  for (i64 b = 0; b < Batch * Entries; b += Entries)
    sparse_cholesky_adjoint(l + b, gradient + b, starts, rows, nodes, targets, bar + b, N);
}
template <class T, i64 Batch, i64 N, i64 Entries, bool Transposed>
static void sparse_solve(const T* l, const T* right, const int* starts, const int* rows, T* x) {
  for (i64 b = 0; b < Batch; ++b) sparse_solve<T, Transposed>(l + b * Entries, right + b * N, starts, rows, x + b * N, N);
}
}  // namespace m
