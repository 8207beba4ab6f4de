/* exp and log with no branch and no table, so that a compiler takes a loop of them in vectors.
 * Each is good to two units in the last place, in the range that it states.
 */

#include <stdint.h>
#include <string.h>

#include "compilers.h"

/* log(2) in two parts. The first ends in zeros, so that its product with an exponent is exact. */
#define LOG_2_HIGH 0.6931471803691238
#define LOG_2_LOW 1.9082149292705877e-10
#define LAST_PLACE_IS_ONE 6755399441055744.0 /* 1.5 * 2^52 */

static INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static INLINE double of_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* For |x| up to 700. It is 2^k exp(r) with |r| <= log(2) / 2, by Taylor's series to degree 13. */
static INLINE double ordinary_exp(double x) {
    const double shifted = x * 1.4426950408889634 + LAST_PLACE_IS_ONE; /* k is in its low bits */
    const double k = shifted - LAST_PLACE_IS_ONE;
    const double r = x - k * LOG_2_HIGH - k * LOG_2_LOW, r2 = r * r;
    double odd = 1.0 / 6227020800, even = 1.0 / 479001600;
    odd = odd * r2 + 1.0 / 39916800, even = even * r2 + 1.0 / 3628800;
    odd = odd * r2 + 1.0 / 362880, even = even * r2 + 1.0 / 40320;
    odd = odd * r2 + 1.0 / 5040, even = even * r2 + 1.0 / 720;
    odd = odd * r2 + 1.0 / 120, even = even * r2 + 1.0 / 24;
    odd = odd * r2 + 1.0 / 6, even = even * r2 + 0.5;
    const double series = 1 + (r + r2 * (odd * r + even));
    return of_bits(bits_of(series) + (bits_of(shifted) << 52));
}

/* For x from 1e-300 to 1e300. With x = 2^k (1 + f) and 1 + f between sqrt(1/2) and sqrt(2), it is
 * k log(2) + 2 artanh(s), where s = f / (2 + f). The series of artanh goes to degree 21. */
static INLINE double ordinary_log(double x) {
    const uint64_t one = bits_of(1.0);
    const uint64_t exponent = (bits_of(x) + one - bits_of(0.7071067811865476)) >> 52; /* 1023 + k */
    const double k = of_bits(bits_of(LAST_PLACE_IS_ONE) + exponent) - (LAST_PLACE_IS_ONE + 1023);
    const double f = of_bits(bits_of(x) - (exponent << 52) + one) - 1;
    const double s = f / (2 + f), s2 = s * s, s4 = s2 * s2;
    double first = 2.0 / 19, second = 2.0 / 21;
    first = first * s4 + 2.0 / 15, second = second * s4 + 2.0 / 17;
    first = first * s4 + 2.0 / 11, second = second * s4 + 2.0 / 13;
    first = first * s4 + 2.0 / 7, second = second * s4 + 2.0 / 9;
    first = first * s4 + 2.0 / 3, second = second * s4 + 2.0 / 5;
    /* 2 s is written as f - s f, so that the largest term has no rounding error. */
    return k * LOG_2_HIGH + (f - (s * (f - s2 * first - s4 * second) - k * LOG_2_LOW));
}
