// Routines that generated code calls. No standard header is included, which keeps a build near a second.
typedef long long i64;
typedef signed char i8;
typedef unsigned char u8;
typedef _Complex double c128;
typedef _Complex float c64;

#define ALWAYS_INLINE __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#define ROLLED _Pragma("GCC unroll 1")
#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif
// glibc has vector forms of these functions, but declares them only under -ffast-math.
#if defined(VECTOR_MATH) && !defined(__clang__)
#define VECTOR __attribute__((simd("notinbranch")))
#else
#define VECTOR
#endif

#define UNARY(name, attributes)                                          \
  extern "C" attributes double name(double) noexcept;                    \
  extern "C" attributes float name##f(float) noexcept;                   \
  namespace m {                                                          \
  static inline double name(double x) { return __builtin_##name(x); }    \
  static inline float name(float x) { return __builtin_##name##f(x); }   \
  }
#define BINARY(name, attributes)                                                    \
  extern "C" attributes double name(double, double) noexcept;                       \
  extern "C" attributes float name##f(float, float) noexcept;                       \
  namespace m {                                                                     \
  static inline double name(double x, double y) { return __builtin_##name(x, y); }  \
  static inline float name(float x, float y) { return __builtin_##name##f(x, y); }  \
  }
UNARY(exp, VECTOR) UNARY(log, VECTOR) UNARY(log1p, VECTOR) UNARY(expm1, VECTOR)
UNARY(sin, VECTOR) UNARY(cos, VECTOR) UNARY(tan, VECTOR)
UNARY(asin, VECTOR) UNARY(acos, VECTOR) UNARY(atan, VECTOR)
UNARY(sinh, VECTOR) UNARY(cosh, VECTOR) UNARY(tanh, VECTOR)
UNARY(asinh, VECTOR) UNARY(acosh, VECTOR) UNARY(atanh, VECTOR)
UNARY(erf, VECTOR) UNARY(erfc, VECTOR)
UNARY(sqrt, ) UNARY(floor, ) UNARY(ceil, ) UNARY(trunc, ) UNARY(nearbyint, )
BINARY(pow, VECTOR) BINARY(atan2, VECTOR) BINARY(fmod, )
// lgamma itself writes to a global, which chains in threads would fight over. Windows has no lgamma_r.
#ifdef _WIN32
static inline double lgamma_r(double x, int*) { return __builtin_lgamma(x); }
#else
extern "C" double lgamma_r(double, int*) noexcept;
#endif

namespace m {
constexpr double PI = 3.14159265358979323846;

#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
#define HAS_FMA
static inline double fused(double x, double y, double z) { return __builtin_fma(x, y, z); }
static inline float fused(float x, float y, float z) { return __builtin_fmaf(x, y, z); }
#else
static inline double fused(double x, double y, double z) { return x * y + z; }
#endif

template <class T> static inline T add(T x, T y) { return x + y; }
template <class T> static inline T multiply(T x, T y) { return x * y; }
template <class T> static inline T maximum(T x, T y) { return (x > y) | (x != x) ? x : y; }
template <class T> static inline T minimum(T x, T y) { return (x < y) | (x != x) ? x : y; }
template <class T> static inline T sign(T x) { return x > 0 ? T(1) : x < 0 ? T(-1) : T(0); }
template <class T> static inline T absolute(T x) { return x < 0 ? -x : x; }
static inline double absolute(double x) { return __builtin_fabs(x); }
static inline float absolute(float x) { return __builtin_fabsf(x); }
template <class T> static inline T invert(T x) { return ~x; }
static inline bool invert(bool x) { return !x; }

// Division that rounds down, as Python's does.
static inline i64 fmod(i64 x, i64 y) { return y ? x % y : 0; }
template <class T> static inline T modulo(T x, T y) {
  const T rest = m::fmod(x, y);
  return rest != 0 && (rest < 0) != (y < 0) ? rest + y : rest;
}
static inline i64 floor_divide(i64 x, i64 y) { return y ? (x - modulo(x, y)) / y : 0; }
template <class T> static inline T floor_divide(T x, T y) { return m::nearbyint((x - modulo(x, y)) / y); }

// An index that was computed from NaN must still stay inside its tensor.
static inline i64 wrap(i64 index, i64 size) {
  index += index < 0 ? size : 0;
  return index < 0 ? 0 : index < size ? index : size - 1;
}

template <class T> static inline T lgamma(T x) {
  int sign;
  return lgamma_r(x, &sign);
}

// Reflection for x < 0, the recurrence up to 12, and then the series in Bernoulli numbers.
template <int Order> static double polygamma(double x) {
  if (x < 0) {
    const double cot = 1 / m::tan(PI * x), csc2 = 1 + cot * cot, mirror = polygamma<Order>(1 - x);
    return Order == 0 ? mirror - PI * cot : Order == 1 ? PI * PI * csc2 - mirror : mirror - 2 * PI * PI * PI * csc2 * cot;
  }
  double total = 0;
  for (; x < 12; x += 1) total += Order == 0 ? -1 / x : Order == 1 ? 1 / (x * x) : -2 / (x * x * x);
  constexpr double bernoulli[] = {1. / 6, -1. / 30, 1. / 42, -1. / 30, 5. / 66, -691. / 2730, 7. / 6};
  const double r = 1 / x, r2 = r * r;
  double series = 0;
  for (int k = 7; k > 0; --k)
    series = (series + bernoulli[k - 1] * (Order == 0 ? 0.5 / k : Order == 1 ? 1 : 2 * k + 1)) * r2;
  if (Order == 0) return total + m::log(x) - r / 2 - series;
  return total + (Order == 1 ? r * (1 + r / 2 + series) : -r2 * (1 + r + series));
}
template <class T> static inline T digamma(T x) { return polygamma<0>(x); }

static inline double erfcx(double x) {
  if (x < 12) return m::exp(x * x) * m::erfc(x);
  double series = 1;
  for (int k = 12; k > 0; --k) series = 1 - series * (2 * k - 1) / (2 * x * x);
  return series / (x * m::sqrt(PI));
}
static inline double log_ndtr(double x) {
  const double t = x * 0.70710678118654752440;
  return x < -1 ? m::log(erfcx(-t) / 2) - t * t : m::log1p(-m::erfc(t) / 2);
}

// Newton's method from a guess with three digits: on erf near zero, and on the logarithm of the tail elsewhere.
static inline double inverse_erf(double y, double tail) {
  if (!(tail > 0)) return tail == 0 ? __builtin_inf() : __builtin_nan("");
  const double log_tail = m::log(tail), spread = log_tail + m::log1p(y), middle = 4.3307 + spread / 2;
  double x = y < 0.5 ? y * (0.886227 + 0.232 * y * y) : m::sqrt(m::sqrt(middle * middle - spread / 0.147) - middle);
  for (int k = 0; k < 4; ++k) {
    if (y < 0.5) {
      x -= (m::erf(x) - y) * m::exp(x * x) * m::sqrt(PI) / 2;
    } else {
      const double scaled = erfcx(x);
      x += (m::log(scaled) - x * x - log_tail) * scaled * m::sqrt(PI) / 2;
    }
  }
  return x;
}
static inline double erfinv(double y) { return __builtin_copysign(inverse_erf(absolute(y), 1 - absolute(y)), y); }
static inline double ndtri(double p) {
  const double tail = 2 * (p < 0.5 ? p : 1 - p);
  return __builtin_copysign(1.41421356237309504880 * inverse_erf(1 - tail, tail), p - 0.5);
}

// NaN counts as the largest, and equal entries keep their order. Shell's method needs no memory beside the result.
template <class T, i64 Outer, i64 N, i64 Inner, bool Descending>
static NEVER_INLINE void sort(const T* __restrict x, T* __restrict out, i64* __restrict order) {
  for (i64 line = 0; line < Outer * Inner; ++line) {
    const i64 first = line / Inner * N * Inner + line % Inner;
    auto at = [&](i64 k) { return first + k * Inner; };
    auto below = [](T a, T b) { return a < b || (a == a && b != b); };
    for (i64 k = 0; k < N; ++k) order[at(k)] = k;
    for (i64 gap = N; gap > 1;) {
      gap = gap < 5 ? 1 : gap * 5 / 11;
      for (i64 k = gap; k < N; ++k) {
        const i64 own = order[at(k)];
        i64 j = k;
        for (; j >= gap; j -= gap) {
          const i64 other = order[at(j - gap)];
          const T a = x[at(Descending ? other : own)], b = x[at(Descending ? own : other)];
          if (!below(a, b) && (below(b, a) || other < own)) break;
          order[at(j)] = other;
        }
        order[at(j)] = own;
      }
    }
    for (i64 k = 0; k < N; ++k) out[at(k)] = x[at(order[at(k)])];
  }
}

template <class T, i64 Rows, i64 N, i64 Values, bool Right>
static NEVER_INLINE void search(const T* edges, const T* x, i64* out) {
  for (i64 k = 0; k < Rows * Values; ++k) {
    const T* own = edges + k / Values * N;
    i64 low = 0, high = N;
    while (low < high) {
      const i64 middle = (low + high) / 2;
      if (Right ? own[middle] > x[k] : own[middle] >= x[k]) high = middle;
      else low = middle + 1;
    }
    out[k] = low;
  }
}

template <class T, i64 Outer, i64 N, i64 Inner, class Join>
static inline void scan(const T* __restrict x, T* __restrict out, Join join) {
  for (i64 o = 0; o < Outer; ++o, x += N * Inner, out += N * Inner) {
    for (i64 i = 0; i < Inner; ++i) out[i] = x[i];
    for (i64 i = Inner; i < N * Inner; ++i) out[i] = join(out[i - Inner], x[i]);
  }
}
template <class T, i64 Outer, i64 N, i64 Inner> static void cumsum(const T* x, T* out) {
  scan<T, Outer, N, Inner>(x, out, add<T>);
}
template <class T, i64 Outer, i64 N, i64 Inner> static void cumprod(const T* x, T* out) {
  scan<T, Outer, N, Inner>(x, out, multiply<T>);
}
template <class T, i64 Outer, i64 N, i64 Inner> static void logcumsumexp(const T* x, T* out) {
  scan<T, Outer, N, Inner>(x, out, [](T a, T b) { return maximum(a, b) + m::log1p(m::exp(a == b ? T(0) : -absolute(a - b))); });
}

// Four steps are composed before they meet the state, so that only one in four waits for the step before.
template <class T, i64 Batch, i64 N, bool Reverse>
static NEVER_INLINE void linear_recurrence(const T* __restrict gain, const T* __restrict drive, T* __restrict out) {
  constexpr i64 way = Reverse ? -1 : 1;
  for (i64 b = 0; b < Batch * N; b += N) {
    i64 t = b + (Reverse ? N - 1 : 0);
    double state = out[t] = drive[t];
    for (i64 block = 0; block < (N - 1) / 4; ++block) {
      const double before = state;
      double factor = 1, term = 0;
      for (i64 k = 0; k < 4; ++k) {
        t += way;
        factor = factor * gain[t + Reverse];
        term = k ? fused(double(gain[t + Reverse]), term, double(drive[t])) : drive[t];
        out[t] = state = fused(factor, before, term);
      }
    }
    for (i64 k = 0; k < (N - 1) % 4; ++k) t += way, out[t] = state = gain[t + Reverse] * state + drive[t];
  }
}

// The state is kept as a fraction, so that no step waits for the division of the step before.
template <class T, i64 Batch, i64 N>
static NEVER_INLINE void information_recurrence(const T* __restrict own, const T* __restrict gain,
                                                const T* __restrict noise, T* __restrict out) {
  for (i64 b = 0; b < Batch * N; b += N) {
    double top = out[b + N - 1] = own[b + N - 1], bottom = 1;
    for (i64 t = b + N - 1; t > b; --t) {
      const double next = fused(double(noise[t]), top, bottom);
      top = fused(double(own[t - 1]), next, gain[t] * top);
      bottom = next;
      out[t - 1] = top / bottom;
      if (__builtin_expect(bottom > 1e100, 0)) {
        __asm__ volatile("");  // Keeps this a branch. As a selection it would wait for the division.
        top /= bottom, bottom = 1;
      }
    }
  }
}
}  // namespace m
