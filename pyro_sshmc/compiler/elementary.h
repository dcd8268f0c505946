// The functions that are most of a likelihood's work, with no branch, table or call, for loops. A call, even of a
// vector library, makes the loop around it save all its registers. exp, log and log1p are within four units in the
// last place, and the gamma functions within 2e-14 of the larger of one and their size. Steps whose order matters
// use fma or go through the bits, which a compiler may not regroup.
namespace in_loop {
using namespace m;
#ifdef HAS_FMA

// EXP is a Chebyshev fit of (eʳ − 1 − r)/r² for |r| ≤ log(2)/2, and LOG one of (2 atanh(s) − 2s)/s³ as a
// polynomial in s², for |s| ≤ 3 − 2√2.
template <class T> struct Format;
template <> struct Format<double> {
  typedef unsigned long long Bits;
  static constexpr int FRACTION = 52, BIAS = 1023;
  static constexpr double TINY = 0x1p-1022, REACH = 750, LN2 = 0.6931471805599453, LN2_REST = 2.3190468138462996e-17;
  static constexpr double EXP[] = {0.5000000000000001,    0.16666666666666669,    0.041666666666623824,
                                   0.008333333333330039,  0.0013888888917367081,  0.00019841269863171557,
                                   2.4801521057868204e-5, 2.7557268276905696e-6,  2.7620201591031547e-7,
                                   2.5100472505694996e-8};
  static constexpr double LOG[] = {0.666666666666667,  0.3999999999989889,  0.28571428626253836, 0.22222211089379496,
                                   0.1818289243253687, 0.15331611722055008, 0.14617807153417325};
};
template <> struct Format<float> {
  typedef unsigned Bits;
  static constexpr int FRACTION = 23, BIAS = 127;
  static constexpr float TINY = 0x1p-126f, REACH = 110, LN2 = 0.6931472f, LN2_REST = -1.9046543e-9f;
  static constexpr float EXP[] = {0.5f, 0.16666577f, 0.041666554f, 0.008363233f, 0.0013926251f};
  static constexpr float LOG[] = {0.66666685f, 0.39988758f, 0.29580986f};
};

template <class To, class From> static inline ALWAYS_INLINE To same_bits(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

// The even and the odd terms are two chains of work, which the processor overlaps.
template <class T, int N> static inline ALWAYS_INLINE T polynomial(const T (&terms)[N], T x) {
  T sums[2] = {terms[N - 2], terms[N - 1]};
#pragma GCC unroll 16
  for (int k = N - 3; k >= 0; --k) sums[(N + k) % 2] = fused(sums[(N + k) % 2], x * x, terms[k]);
  return fused(sums[1 - N % 2], x, sums[N % 2]);
}

// eˣ = 2ᵏ·eʳ. The power comes in two halves, so that the result underflows and overflows where it should.
template <class T> static inline ALWAYS_INLINE T exp(T x) {
  typedef Format<T> F;
  typedef typename F::Bits Bits;
  x = x < -F::REACH ? -F::REACH : x;
  x = x > F::REACH ? F::REACH : x;
  const T k = m::nearbyint(x * T(1.4426950408889634)), r = fused(k, -F::LN2_REST, fused(k, -F::LN2, x));
  const Bits power = same_bits<Bits>(k + T((Bits(1) << F::FRACTION) + 2 * F::BIAS)), half = power >> 1;
  const T first = same_bits<T>(half << F::FRACTION), second = same_bits<T>((power - half) << F::FRACTION);
  return fused(fused(polynomial(F::EXP, r), r * r, r), first, first) * second;
}

// log(x) = k·log(2) + 2 atanh(f/(2 + f)), where x = 2ᵏ(1 + f). For log1p, `excess` is x − 1 before rounding.
template <bool HasExcess, class T> static inline ALWAYS_INLINE T logarithm(T x, T excess) {
  typedef Format<T> F;
  typedef typename F::Bits Bits;
  constexpr Bits UNIT = Bits(1) << F::FRACTION, ONE = F::BIAS * UNIT;
  const bool tiny = !HasExcess && x < F::TINY;
  const Bits bits = same_bits<Bits>(tiny ? x * T(UNIT) : x);
  const Bits power = (bits + ONE - same_bits<Bits>(T(0.7071067811865476))) >> F::FRACTION;
  const T k = same_bits<T>(power | same_bits<Bits>(T(UNIT))) - (tiny ? T(UNIT + F::BIAS + F::FRACTION) : T(UNIT + F::BIAS));
  const T mantissa = same_bits<T>(bits + ONE - (power << F::FRACTION));
  const T s = (HasExcess && power == F::BIAS ? excess : mantissa - 1) / (mantissa + 1), square = s * s;
  const T result = fused(k, F::LN2, s * fused(polynomial(F::LOG, square), square, T(2)));
  const T infinity = __builtin_inf(), otherwise = x == 0 ? -infinity : x < 0 ? T(__builtin_nan("")) : x;
  return (x > 0) & (x < infinity) ? result : otherwise;
}
template <class T> static inline ALWAYS_INLINE T log(T x) { return logarithm<false>(x, x); }
template <class T> static inline ALWAYS_INLINE T log1p(T x) { return logarithm<true>(1 + x, x); }

// A Chebyshev fit of sin(πr)/(πr) as a polynomial in r², for |r| ≤ 1/2; and Stirling's two series.
constexpr double SINC[] = {1.0, -1.6449340668482264, 0.8117424252833393, -0.19075182412149616, 0.02614784780555096,
                           -0.0023460808954639607, 0.0001484278414189103,
                           -6.972099660851199e-06, 2.4502943624559793e-07};
constexpr double STIRLING[] = {1. / 12,   -1. / 360,      1. / 1260, -1. / 1680,
                               1. / 1188, -691. / 360360, 1. / 156,  -3617. / 122400};
constexpr double STIRLING_SLOPE[] = {1. / 12,  -1. / 120,     1. / 252, -1. / 240,
                                     1. / 132, -691. / 32760, 1. / 12,  -3617. / 8160};
static inline ALWAYS_INLINE double sin_pi_over_pi(double r) { return r * polynomial(SINC, r * r); }

// Γ(z) = Γ(far)/product, where z is x, or 1 − x for a negative x, and far is at least 8.
struct Raised {
  double far, product, slope;
};
static inline ALWAYS_INLINE Raised raised(double x) {
  const double z = x < 0 ? 1 - x : x, pair = z * (z + 7), low = pair * (pair + 6), high = (pair + 10) * (pair + 12);
  const double slope = (2 * z + 7) * ((2 * pair + 6) * high + low * (2 * pair + 22));
  return {z < 8 ? z + 8 : z, z < 8 ? low * high : 1, z < 8 ? slope : 0};
}
template <class T> static inline ALWAYS_INLINE T lgamma(T x) {
  const Raised z = raised(x);
  const double r = 1 / z.far, sine = m::absolute(sin_pi_over_pi(x - m::nearbyint(x)));
  const double large = fused(z.far - 0.5, log(z.far) - 1, fused(r, polynomial(STIRLING, r * r), 0.4189385332046727));
  const double rest = log(z.product / (x < 0 ? sine : 1));
  return x < 0 ? rest - large : large - rest;
}
template <class T> static inline ALWAYS_INLINE T digamma(T x) {
  const Raised z = raised(x);
  const double r = 1 / z.far, fraction = x - m::nearbyint(x);
  const double cotangent = PI * sin_pi_over_pi(0.5 - m::absolute(fraction)) / sin_pi_over_pi(fraction);
  return log(z.far) - r * fused(r, polynomial(STIRLING_SLOPE, r * r), 0.5) - z.slope / z.product - (x < 0 ? cotangent : 0);
}

#endif
}  // namespace in_loop
