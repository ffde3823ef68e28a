/* The passes over a rank's rows that the checks need. ../survey.py has their NumPy fallback. */
#include <math.h>
#include <string.h>

#include "kernels.h"

#define INLINE static inline __attribute__((always_inline))

/* That of pcg/base/hashing.py. */
INLINE uint64_t mix(uint64_t key)
{
    key = (key ^ key >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    key = (key ^ key >> 27) * UINT64_C(0x94d049bb133111eb);
    return key ^ key >> 31;
}

INLINE uint64_t bits_of(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* Of an entry of the upper triangle, whose place it adds to the hash of the pattern. For the values a stored zero
 * counts as none. Adding zero turns -0.0 into 0.0. */
INLINE uint64_t hash(uint64_t row, uint64_t column, const double *value, int parts, double imaginary_sign, uint64_t *pattern)
{
    uint64_t key = ((row << 32) + column) * UINT64_C(0x9e3779b97f4a7c15);
    *pattern += key ^ key >> 29;
    if (parts == 1) return bits_of(*value) << 1 ? mix(key ^ bits_of(*value)) : 0;
    key = mix(key ^ bits_of(imaginary_sign * value[1] + 0.0));
    return value[0] != 0 || value[1] != 0 ? mix(key ^ bits_of(value[0] + 0.0)) : 0;
}

INLINE double magnitude(const double *value, int parts)
{
    return parts == 1 ? fabs(*value) : fabs(value[0]) + fabs(value[1]);
}

INLINE Hashes sum_hashes(const Csr csr, int parts, double *diagonal, double *off_diagonal)
{
    uint64_t lower = 0, middle = 0, upper = 0, not_real = 0, pattern = 0;
    for (int64_t local = 0, k = csr.starts[0]; local < csr.rows; local++) {
        int64_t row = csr.first + local, end = csr.starts[local + 1];
        double sum = 0;
        for (; k < end && csr.columns[k] < row; k++) {
            lower += hash(csr.columns[k], row, csr.values + parts * k, parts, -1, &pattern);
            sum += magnitude(csr.values + parts * k, parts);
        }
        if (k < end && csr.columns[k] == row) {
            memcpy(diagonal + parts * local, csr.values + parts * k, 8 * parts);
            middle += hash(row, row, csr.values + parts * k, parts, 0, &pattern);
            not_real += parts == 2 && csr.values[2 * k + 1] != 0;
            k++;
        }
        for (; k < end; k++) {
            upper += hash(row, csr.columns[k], csr.values + parts * k, parts, 1, &pattern);
            sum += magnitude(csr.values + parts * k, parts);
        }
        off_diagonal[local] = sum;
    }
    return (Hashes){upper - lower + not_real, 2 * lower + middle + upper, pattern};
}

Hashes survey_rows(const Csr *csr, int complex_values, double *diagonal, double *off_diagonal)
{
    return complex_values ? sum_hashes(*csr, 2, diagonal, off_diagonal) : sum_hashes(*csr, 1, diagonal, off_diagonal);
}

double average_with_mirror(const Csr *csr, double *mirrored, const double *scales, double *off_diagonal)
{
    double worst = 0;
    for (int64_t row = 0; row < csr->rows; row++) {
        double sum = 0;
        for (int64_t k = csr->starts[row], end = csr->starts[row + 1]; k < end; k++) {
            double asymmetry = fabs(csr->values[k] - mirrored[k]) * (scales[row + csr->first] * scales[csr->columns[k]]);
            worst = asymmetry > worst ? asymmetry : worst;
            mirrored[k] = csr->values[k] * 0.5 + mirrored[k] * 0.5;
            sum += csr->columns[k] == row + csr->first ? 0 : fabs(mirrored[k]);
        }
        off_diagonal[row] = sum;
    }
    return worst;
}

void measure_coupling(const Csr *csr, const double *row_size, const double *column_size, double *coupling)
{
    for (int64_t row = 0; row < csr->rows; row++) {
        double sum = 0;
        for (int64_t k = csr->starts[row]; k < csr->starts[row + 1]; k++) {
            double value = fabs(csr->values[k]), excess = value / column_size[csr->columns[k]];
            double ratio = value / row_size[row] * (excess > 1 ? excess : 1);
            ratio = ratio > 1e-300 ? ratio : 1e-300;
            sum += csr->columns[k] != row + csr->first && value > 0 ? ratio : 0;
        }
        coupling[row] = sum < 1e300 ? sum : 1e300;
    }
}
