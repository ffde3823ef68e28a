/* The product with CSR arrays as they are. x and y start at the rank's first row. */

static __attribute__((noinline)) TARGET void multiply_plain(const Csr csr, int64_t row, const double *x, double *y)
{
    int64_t last = row + TILE < csr.rows ? row + TILE : csr.rows;
    for (int64_t padding = last; padding < row + TILE; padding++) y[padding] = 0;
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
