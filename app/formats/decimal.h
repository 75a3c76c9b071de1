/* Decimal digits to the nearest double, for the cases that need no big-number arithmetic. */
#include <stdint.h>
#include <string.h>

/* Sets *out to digits * 10^exponent, correctly rounded, and returns 1; or returns 0 if it can't. */
static inline int decimal_to_double(uint64_t digits, long exponent, double *out) {
    static const double tens[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                  1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    if (exponent < -22 || exponent > 22) return 0;
    if (digits <= (uint64_t)1 << 53) { /* both operands are exact, so there is one rounding */
        *out = exponent < 0 ? (double)digits / tens[-exponent] : (double)digits * tens[exponent];
        return 1;
    }
#ifdef __SIZEOF_INT128__
    /* The 17 digits that most languages print. 10^k is 5^k * 2^k: divide by the first in integers,
       to 62 bits or more, and let the last bit stand for any remainder. */
    if (exponent <= 0) {
        uint64_t five = (uint64_t)(tens[-exponent] / (double)((uint64_t)1 << -exponent));
        int shift = __builtin_clzll(digits) + 62 - __builtin_clzll(five);
        unsigned __int128 scaled = (unsigned __int128)digits << (shift < 0 ? 0 : shift);
        uint64_t quotient = (uint64_t)(scaled / five);
        uint64_t bits = (uint64_t)(1023 + exponent - (shift < 0 ? 0 : shift)) << 52;
        double power_of_two;
        memcpy(&power_of_two, &bits, sizeof bits);
        *out = (double)(quotient | ((unsigned __int128)quotient * five != scaled)) * power_of_two;
        return 1;
    }
#endif
    return 0;
}
