/* The product with CSR arrays as they are. x and y start at the rank's first row. */

/* A prolongator's rows are short and uneven, and the processor would mispredict the end of each. So they take four
 * entries at a time, with those of the next row masked out. That adds zeros, which changes no sum. */
INLINE void multiply_short_rows(const Csr csr, int64_t row, int64_t last, const double *x, double *y)
{
    typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
    typedef int64_t mask __attribute__((vector_size(16), aligned(8), may_alias));
    static const int64_t masks[8] = {-1, -1, -1, -1};
    for (; row < last; row++) {
        int64_t k = csr.starts[row], end = csr.starts[row + 1];
        double sum = 0;
        do {
            const int64_t *kept = masks + (end - k < 4 ? 4 - (end - k) : 0);
            for (int i = 0; i < 4; i += 2) {
                pair terms = *(const pair *)(csr.values + k + i) * (pair){x[csr.columns[k + i]], x[csr.columns[k + i + 1]]};
                terms = (pair)((mask)terms & *(const mask *)(kept + i));
                sum = sum + terms[0] + terms[1];
            }
            k += 4;
        } while (k < end);
        y[row] = sum;
    }
}

static __attribute__((noinline)) TARGET void multiply_plain(const Csr csr, int64_t row, const double *x, double *y)
{
    x -= csr.first;
    int64_t last = row + TILE < csr.rows ? row + TILE : csr.rows;
    for (int64_t padding = last; padding < row + TILE; padding++) y[padding] = 0;
    if (csr.starts[last] - csr.starts[row] <= 4 * TILE && csr.starts[last] <= csr.starts[csr.rows] - 4) {
        multiply_short_rows(csr, row, last, x, y);
        return;
    }
    for (int64_t k = csr.starts[row]; row < last; row++) {
        int64_t end = csr.starts[row + 1];
        double sum = 0;
#define ENTRY(k) (csr.values[k] * x[csr.columns[k]])
        for (; k + 4 <= end; k += 4) {
            __builtin_prefetch(csr.values + k + 2 * VALUES_AHEAD);
            sum = sum + ENTRY(k) + ENTRY(k + 1) + ENTRY(k + 2) + ENTRY(k + 3);
            /* This keeps the compiler from vectorizing, which only slows so short a loop. */
            __asm__("" : "+r"(k));
        }
        if ((end - k) & 2) sum = sum + ENTRY(k) + ENTRY(k + 1);
        if ((end - k) & 1) sum = sum + ENTRY(end - 1);
        y[row] = sum;
        k = end;
    }
}
