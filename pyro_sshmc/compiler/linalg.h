// Cholesky and LU factors and their solves, for batches of matrices that are too small to be worth LAPACK.
namespace m {
template <class T, i64 Batch, i64 N>
static void cholesky(const T* __restrict a, T* __restrict factor, int* __restrict info) {
  for (i64 b = 0; b < Batch; ++b, a += N * N, factor += N * N) {
    info[b] = 0;
    for (i64 j = 0; j < N; ++j) {
      T inverse = 0;
      for (i64 i = 0; i < j; ++i) factor[i * N + j] = 0;
      for (i64 i = j; i < N; ++i) {
        T rest = a[i * N + j];
        for (i64 k = 0; k < j; ++k) rest -= factor[i * N + k] * factor[j * N + k];
        if (i == j) {
          if (!(rest > 0) && !info[b]) info[b] = j + 1;
          inverse = 1 / (factor[i * N + j] = m::sqrt(rest));
        } else {
          factor[i * N + j] = rest * inverse;
        }
      }
    }
    if (info[b])
      for (i64 i = 0; i < N * N; ++i) factor[i] = __builtin_nan("");
  }
}

// Solves A X = B. Transposed says that A is stored by columns, and Shared that the batch has one A.
template <class T, i64 Batch, i64 N, i64 Columns, bool Upper, bool Transposed, bool Shared>
static void solve_triangular(const T* __restrict a, const T* __restrict right, T* __restrict x) {
  for (i64 i = 0; i < Batch * N * Columns; ++i) x[i] = right[i];
  for (i64 b = 0; b < Batch; ++b, a += Shared ? 0 : N * N, x += N * Columns) {
    for (i64 step = 0; step < N; ++step) {
      const i64 i = Upper ? N - 1 - step : step;
      const i64 first = Upper != Transposed ? i + 1 : 0, last = Upper != Transposed ? N : i;
      const T* line = a + i * N;
      const T inverse = 1 / line[i];
      if (Transposed) {
        for (i64 c = 0; c < Columns; ++c) x[i * Columns + c] *= inverse;
        INDEPENDENT for (i64 k = first; k < last; ++k)
          INDEPENDENT for (i64 c = 0; c < Columns; ++c) x[k * Columns + c] -= line[k] * x[i * Columns + c];
      } else if (Columns == 1) {
        T rest = x[i];
        for (i64 k = first; k < last; ++k) rest -= line[k] * x[k];
        x[i] = rest * inverse;
      } else {
        for (i64 k = first; k < last; ++k)
          INDEPENDENT for (i64 c = 0; c < Columns; ++c) x[i * Columns + c] -= line[k] * x[k * Columns + c];
        for (i64 c = 0; c < Columns; ++c) x[i * Columns + c] *= inverse;
      }
    }
  }
}

template <class T> static inline void exchange(T& x, T& y) {
  const T held = x;
  x = y, y = held;
}

// P A = L U with partial pivoting. As in LAPACK, pivots count from one, and info is the first that is zero.
template <class T, i64 Batch, i64 N>
static NEVER_INLINE void lu_factor(const T* __restrict a, T* __restrict lu, int* __restrict pivots, int* __restrict info) {
  for (i64 i = 0; i < Batch * N * N; ++i) lu[i] = a[i];
  for (i64 b = 0; b < Batch; ++b, lu += N * N, pivots += N) {
    info[b] = 0;
    for (i64 j = 0; j < N; ++j) {
      i64 best = j;
      for (i64 i = j + 1; i < N; ++i) best = absolute(lu[i * N + j]) > absolute(lu[best * N + j]) ? i : best;
      pivots[j] = best + 1;
      for (i64 k = 0; k < N; ++k) exchange(lu[j * N + k], lu[best * N + k]);
      if (lu[j * N + j] == 0) {
        if (!info[b]) info[b] = j + 1;
        continue;
      }
      for (i64 i = j + 1; i < N; ++i) {
        const T ratio = lu[i * N + j] /= lu[j * N + j];
        for (i64 k = j + 1; k < N; ++k) lu[i * N + k] -= ratio * lu[j * N + k];
      }
    }
  }
}

// Solves A X = B, or Aᵀ X = B, from those factors.
template <class T, i64 Batch, i64 N, i64 Columns, bool Transposed>
static NEVER_INLINE void lu_solve(const T* __restrict lu, const int* __restrict pivots, const T* __restrict right,
                                  T* __restrict x) {
  for (i64 i = 0; i < Batch * N * Columns; ++i) x[i] = right[i];
  for (i64 b = 0; b < Batch; ++b, lu += N * N, pivots += N, x += N * Columns) {
    auto pivot = [&](i64 i) {
      for (i64 c = 0; c < Columns; ++c) exchange(x[i * Columns + c], x[wrap(pivots[i] - 1, N) * Columns + c]);
    };
    auto eliminate = [&](i64 i, i64 first, i64 last, bool divide) {
      for (i64 k = first; k < last; ++k) {
        const T entry = lu[Transposed ? k * N + i : i * N + k];
        for (i64 c = 0; c < Columns; ++c) x[i * Columns + c] -= entry * x[k * Columns + c];
      }
      for (i64 c = 0; divide && c < Columns; ++c) x[i * Columns + c] /= lu[i * N + i];
    };
    for (i64 i = 0; !Transposed && i < N; ++i) pivot(i);
    for (i64 i = 0; i < N; ++i) eliminate(i, 0, i, Transposed);
    for (i64 i = N - 1; i >= 0; --i) eliminate(i, i + 1, N, !Transposed);
    for (i64 i = N - 1; Transposed && i >= 0; --i) pivot(i);
  }
}

// Cholesky factors and triangular solves for many tiny matrices, with the batch last: a vector holds one entry of several.
#define UNROLLED _Pragma("GCC unroll 8")

template <class T, i64 Batch, i64 N>
static NEVER_INLINE void cholesky_across(const T* __restrict a, T* __restrict factor, int* __restrict info) {
  INDEPENDENT for (i64 b = 0; b < Batch; ++b) {
    T own[N][N] = {}, failure = 0;
    UNROLLED for (i64 j = 0; j < N; ++j) {
      T inverse = 0;
      UNROLLED for (i64 i = j; i < N; ++i) {
        T rest = a[(i * N + j) * Batch + b];
        UNROLLED for (i64 k = 0; k < j; ++k) rest -= own[i][k] * own[j][k];
        if (i == j) {
          failure = (rest > 0) | (failure != 0) ? failure : T(j + 1);
          inverse = 1 / (own[i][j] = m::sqrt(rest));
        } else {
          own[i][j] = rest * inverse;
        }
      }
    }
    info[b] = failure;
    UNROLLED for (i64 i = 0; i < N; ++i)
      UNROLLED for (i64 j = 0; j < N; ++j) factor[(i * N + j) * Batch + b] = failure ? T(__builtin_nan("")) : own[i][j];
  }
}

template <class T, i64 Batch, i64 N, i64 Columns, bool Upper, bool Transposed>
static NEVER_INLINE void solve_across(const T* __restrict a, const T* __restrict right, T* __restrict x) {
#pragma GCC unroll 1
  for (i64 c = 0; c < Columns; ++c)
    INDEPENDENT for (i64 b = 0; b < Batch; ++b) {
      T own[N];
      UNROLLED for (i64 step = 0; step < N; ++step) {
        const i64 i = Upper ? N - 1 - step : step;
        T rest = right[(i * Columns + c) * Batch + b];
        UNROLLED for (i64 done = 0; done < step; ++done) {
          const i64 k = Upper ? N - 1 - done : done;
          rest -= a[(Transposed ? k * N + i : i * N + k) * Batch + b] * own[k];
        }
        x[(i * Columns + c) * Batch + b] = own[i] = rest / a[(i * N + i) * Batch + b];
      }
    }
}
}  // namespace m
