/* One pass over a rank's rows, for the checks that every matrix gets. ../survey.py has the same hash. */
#include <string.h>

#include "kernels.h"

static inline uint64_t mix(uint64_t key)
{
    key = (key ^ key >> 32) * UINT64_C(0xbf58476d1ce4e5b9);
    return key ^ key >> 29;
}

/* Adding zero turns -0.0 into 0.0. */
static inline uint64_t bits_of(double value)
{
    uint64_t bits;
    value += 0.0;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline int survey_entries(const Csr *csr, int64_t first_row, int parts, double *diagonal, uint64_t *asymmetry)
{
    uint64_t total = 0;
    double zero_if_finite = 0;
    for (int64_t local = 0, k = csr->starts[0]; local < csr->rows; local++) {
        int64_t row = first_row + local, on_diagonal = -1;
        for (int64_t end = csr->starts[local + 1]; k < end; k++) {
            int64_t column = csr->columns[k], side = (column > row) - (column < row);
            double real = csr->values[parts * k], imaginary = parts == 2 ? csr->values[2 * k + 1] : 0;
            uint64_t place = side > 0 ? row << 32 ^ column : column << 32 ^ row;
            uint64_t key = place * UINT64_C(0x9e3779b97f4a7c15);
            if (parts == 2) {
                total += !side && imaginary != 0;
                key = mix(key ^ bits_of(imaginary * side));
                zero_if_finite += imaginary - imaginary;
            }
            /* A stored zero needs no mirror image. */
            total += mix(mix(key ^ bits_of(real))) * (uint64_t)(bits_of(real) | bits_of(imaginary) ? side : 0);
            zero_if_finite += real - real;
            on_diagonal = side ? on_diagonal : k;
        }
        if (on_diagonal >= 0) memcpy(diagonal + parts * local, csr->values + parts * on_diagonal, 8 * parts);
    }
    *asymmetry = total;
    return zero_if_finite == 0;
}

int survey_rows(const Csr *csr, int64_t first_row, int complex_values, double *diagonal, uint64_t *asymmetry)
{
    return complex_values ? survey_entries(csr, first_row, 2, diagonal, asymmetry)
                          : survey_entries(csr, first_row, 1, diagonal, asymmetry);
}
