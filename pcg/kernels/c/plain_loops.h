/* The product with CSR arrays as they are. x and y start at the rank's first row. */

enum { SHORT_TILE = 8 * TILE, MOST_TERMS = 2048, COLUMNS_AHEAD = 256 };

INLINE double value_at(const Csr csr, int64_t k, int singles) { return singles ? ((const float *)csr.values)[k] : csr.values[k]; }

#if WIDTH >= 4
#define four_singles(floats) ((vec4)_mm256_cvtps_pd(_mm_loadu_ps(floats)))
#else
#define four_singles(floats) ((vec4){(floats)[0], (floats)[1], (floats)[2], (floats)[3]})
#endif

INLINE void fetch_entries(const Csr csr, int64_t k, int singles)
{
    __builtin_prefetch((const char *)csr.values + (k + 2 * VALUES_AHEAD) * (singles ? sizeof(float) : sizeof(double)));
    __builtin_prefetch(csr.columns + k + 2 * VALUES_AHEAD);
}

/* Sums four rows side by side, whose terms lie from terms[starts[0]] on. */
INLINE void sum_four_rows(const double *terms, const int32_t *starts, double *y)
{
    static const int64_t masks[8] = {-1, -1, -1, -1};
    int64_t next[4], end[4], more;
    for (int i = 0; i < 4; i++) next[i] = starts[i], end[i] = starts[i + 1];
    vec4 sum = {0};
    do {
        vec4 rows[4];
        more = 0;
        for (int i = 0; i < 4; i++) {
            int64_t taken = end[i] - next[i] < 4 ? end[i] - next[i] : 4;
            /* The terms of the next row are masked out. That adds zeros, which changes no sum. */
            rows[i] = (vec4)(*(const ivec4 *)(terms + next[i]) & *(const ivec4 *)(masks + 4 - taken));
            next[i] += taken, more |= end[i] - next[i];
        }
        vec4 a = SHUFFLE(rows[0], rows[1], 0, 4, 2, 6), b = SHUFFLE(rows[0], rows[1], 1, 5, 3, 7);
        vec4 c = SHUFFLE(rows[2], rows[3], 0, 4, 2, 6), d = SHUFFLE(rows[2], rows[3], 1, 5, 3, 7);
        sum = sum + SHUFFLE(a, c, 0, 1, 4, 5) + SHUFFLE(b, d, 0, 1, 4, 5) + SHUFFLE(a, c, 2, 3, 6, 7) + SHUFFLE(b, d, 2, 3, 6, 7);
    } while (more);
    AT4(y) = sum;
}

/* The processor would mispredict the end of each row. So the terms of many rows are formed in one loop, and then summed
 * four rows at a time. */
INLINE void multiply_by_terms(const Csr csr, int64_t row, int64_t end, const double *x, double *y, int singles, int ahead)
{
    double terms[MOST_TERMS + 8];
    int64_t first = csr.starts[row];
    for (int64_t k = first, stop = csr.starts[end]; k < stop; k += 4) {
        const int32_t *columns = csr.columns + k;
        fetch_entries(csr, k + ahead, singles);
        for (int i = 0; ahead && i < 4; i++) __builtin_prefetch(x + columns[ahead + i]);
        vec4 values = singles ? four_singles((const float *)csr.values + k) : AT4(csr.values + k);
        AT4(terms + (k - first)) = values * (vec4){x[columns[0]], x[columns[1]], x[columns[2]], x[columns[3]]};
    }
    for (; row < end; row += 4) sum_four_rows(terms - first, csr.starts + row, y + row);
}

INLINE double multiply_row(const Csr csr, int64_t row, const double *x, int singles, int fetched)
{
    int64_t k = csr.starts[row], end = csr.starts[row + 1];
    double sum = 0;
#define ENTRY(k) (value_at(csr, k, singles) * x[csr.columns[k]])
    for (; k + 4 <= end; k += 4) {
        if (fetched) fetch_entries(csr, k, singles);
        sum = sum + ENTRY(k) + ENTRY(k + 1) + ENTRY(k + 2) + ENTRY(k + 3);
        /* This keeps the compiler from vectorizing, which only slows so short a loop. */
        __asm__("" : "+r"(k));
    }
    if ((end - k) & 2) sum = sum + ENTRY(k) + ENTRY(k + 1);
    if ((end - k) & 1) sum = sum + ENTRY(end - 1);
    return sum;
}

INLINE void multiply_tile(const Csr csr, int64_t row, const double *x, double *y, int singles, int fetched)
{
    x -= csr.first;
    /* The compiler would otherwise subtract that from each column. */
    __asm__("" : "+r"(x));
    int64_t last = row + TILE < csr.rows ? row + TILE : csr.rows, fours = last - (last - row) % 4;
    int64_t readable = csr.starts[csr.rows] - csr.starts[last];
    for (int64_t padding = last; padding < row + TILE; padding++) y[padding] = 0;
    if (WIDTH >= 4 && (singles || fetched) && csr.starts[last] - csr.starts[row] <= SHORT_TILE && readable >= 4)
        multiply_by_terms(csr, row, fours, x, y, singles, 0), row = fours;
    /* A restriction's rows jump about in a long x, so that the processor does not foresee what they need. */
    while (WIDTH >= 4 && fetched && row < fours && readable >= 4 + COLUMNS_AHEAD) {
        int64_t end = fours;
        while (csr.starts[end] - csr.starts[row] > MOST_TERMS) end -= 4;
        if (end == row) break;
        multiply_by_terms(csr, row, end, x, y, singles, COLUMNS_AHEAD), row = end;
    }
    for (; fetched && row < last; row++) y[row] = multiply_row(csr, row, x, singles, 1);
    for (; row < last; row++) y[row] = multiply_row(csr, row, x, singles, 0);
}

/* Each entry is a column of `tall` singles, and the rows of `csr` are nodes. One that lies in two tiles is summed twice. */
INLINE void multiply_tall_tile(const Csr csr, int tall, int64_t row, const double *x, double *y, const int fours)
{
    int64_t node = row / tall, place = node * tall;
    for (x -= csr.first; node < csr.rows && place < row + TILE; node++) {
        vec4 sums[TALLEST / 4] = {{0}};
        /* The lanes beyond `tall` hold the next entry, and reach no result. The matrix's last entry has none. */
        int64_t k = csr.starts[node], end = csr.starts[node + 1], safe_end = end - (end == csr.starts[csr.rows]);
#define ADD(floats) for (int i = 0; i < fours; i++) sums[i] += four_singles((floats) + 4 * i) * x[csr.columns[k]]
#pragma GCC unroll 2
        for (; k < safe_end; k++) ADD((const float *)csr.values + tall * k);
        if (k < end) {
            float last[TALLEST] = {0};
            memcpy(last, (const float *)csr.values + tall * k, tall * sizeof *last);
            ADD(last);
        }
#undef ADD
        double found[TALLEST];
        for (int i = 0; i < fours; i++) AT4(found + 4 * i) = sums[i];
        for (int i = 0; i < tall; i++, place++)
            if (row <= place && place < row + TILE) y[place] = found[i];
    }
    for (; place < row + TILE; place++) y[place] = 0;
}

static __attribute__((noinline)) TARGET void multiply_plain(const Matrix *matrix, int64_t row, const double *x, double *y)
{
    if (matrix->tall > 4) multiply_tall_tile(matrix->plain, matrix->tall, row, x, y, 2);
    else if (matrix->tall > 1) multiply_tall_tile(matrix->plain, matrix->tall, row, x, y, 1);
    else if (matrix->has_singles) multiply_tile(matrix->plain, row, x, y, 1, matrix->fetched);
    else multiply_tile(matrix->plain, row, x, y, 0, matrix->fetched);
}
