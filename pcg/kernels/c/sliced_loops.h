/* The product with whole rows in slices. x and y start at the slice's or the tile's first row. */

INLINE vec pick_in_window(const double *x, const int32_t *words, int term, int part)
{
#if WIDTH == 8
    __m512i offsets = _mm512_cvtepu16_epi64(_mm_loadu_si128((const __m128i *)words));
    return _mm512_permutex2var_pd(AT(x), (__m512i)((ivec)offsets >> 4 * term), AT(x + 8));
#else
    uint16_t offsets[WIDTH];
    memcpy(offsets, words + part * WIDTH / 2, sizeof offsets);
#define IN_WINDOW(lane) x[offsets[lane] >> 4 * term & 15]
    return (vec)LANES(IN_WINDOW);
#endif
}

/* Values that follow each other come as streams; shared ones may lie anywhere. */
INLINE void fetch_ahead(const int32_t *entry, const double *values, int kind)
{
    if (kind < WINDOWS) {
        __builtin_prefetch(values + entry[1] + VALUES_AHEAD);
        return;
    }
    __builtin_prefetch(entry + 3 * ENTRIES_AHEAD * entry_words(kind));
    for (int term = 0; term < entry_terms(kind); term++)
        __builtin_prefetch(values + entry[ENTRIES_AHEAD * entry_words(kind) + 1 + term]);
}

INLINE void multiply_slice(const Sliced *matrix, Slice slice, const double *x, double *y, int fetched, int adds)
{
    const int32_t *entry = matrix->patterns + slice.pattern;
    const double *values = matrix->values + slice.values;
    uint32_t left = (uint32_t)slice.shape / KINDS;
    vec sum[PARTS] = {{0}};
    for (int part = 0; adds && part < PARTS; part++) sum[part] = AT(y + part * WIDTH);

#define EACH_TERM(kind, x_part)                                                      \
    UNROLL for (; left; left--, entry += entry_words(kind)) {                        \
        const double *from = x + entry[0];                                           \
        if (fetched) fetch_ahead(entry, values, kind);                               \
        for (int term = 0; term < entry_terms(kind); term++)                         \
            for (int part = 0; part < PARTS; part++)                                 \
                sum[part] += AT(values + entry[1 + term] + part * WIDTH) * (x_part); \
    }
#define GATHERED(lane) from[entry[2 + part * WIDTH + lane]]

    switch ((uint32_t)slice.shape % KINDS) {
#define UNROLL _Pragma("GCC unroll 4")
    case DIAGONALS: EACH_TERM(DIAGONALS, AT(from + part * WIDTH)) break;
    case COLUMNS: EACH_TERM(COLUMNS, *from) break;
#undef UNROLL
#define UNROLL
    case WINDOWS: EACH_TERM(WINDOWS, pick_in_window(from, entry + 1 + WINDOW_TERMS, term, part)) break;
    default: EACH_TERM(SCATTERED, (vec)LANES(GATHERED))
    }
    for (int part = 0; part < PARTS; part++) AT(y + part * WIDTH) = sum[part];
}

INLINE void multiply_slices(const Sliced *matrix, int64_t row, const double *x, double *y, int fetched, int adds)
{
    /* A store to y could change *matrix, as far as the compiler knows. The copy saves up to a tenth of a pass. */
    const Sliced copy = *matrix;
    for (int i = 0; i < TILE; i += SLICE)
        multiply_slice(&copy, copy.slices[(row + i) / SLICE], x + i, y + i, fetched, adds);
}
