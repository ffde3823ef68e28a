/* From the bins of an exact sum back to a double. */
#include <math.h>
#include <string.h>

#include "kernels.h"

/* Leaves 32 bits in every bin but the top one, so that 2^31 ranks can add theirs. */
void carry_bins(int64_t bins[BINS])
{
    int64_t carry = 0;
    for (int j = 0; j < TOP_BIN; j++) {
        carry += bins[j];
        bins[j] = carry & UINT32_MAX;
        carry >>= BIN_BITS;
    }
    bins[TOP_BIN] += carry;
}

double round_bins(const int64_t bins[BINS])
{
    if (bins[NOT_FINITE_BIN]) return NAN;
    int64_t digits[BINS];
    memcpy(digits, bins, sizeof digits);
    carry_bins(digits);
    int negative = digits[TOP_BIN] < 0;
    if (negative) {
        for (int j = 0; j <= TOP_BIN; j++) digits[j] = -digits[j];
        carry_bins(digits);
    }
    int top = TOP_BIN;
    while (top > 2 && !digits[top]) top--;

    /* Three digits hold over 64 bits; the lower ones only break a tie. */
    unsigned __int128 leading = 0;
    for (int j = top; j > top - 3; j--) leading = leading << BIN_BITS | (uint64_t)digits[j];
    int64_t lower = 0;
    for (int j = 0; j <= top - 3; j++) lower |= digits[j];
    double size = ldexp((double)(leading | (lower != 0)), BIN_BITS * (top - 2) - 1074);
    return negative ? -size : size;
}
