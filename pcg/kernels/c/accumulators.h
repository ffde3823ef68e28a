/* Summing one row of a sparse product at a time, after Gustavson. */
#include <stdlib.h>
#include <string.h>

#include "blocks.h"

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));

/* ---- Sorting a row's columns, which are distinct ---- */

enum { LANES = 8, LONGEST_RANKED = 256 };

static int ascending(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

/* A column's place is the number of smaller ones. Counting them has no branch for the processor to mispredict.
 * `columns` has room for LANES more. */
INLINE void sort_into(int32_t *restrict columns, int32_t length, int32_t *restrict sorted)
{
    typedef int32_t lanes __attribute__((vector_size(16), aligned(4), may_alias));
    if (length > LONGEST_RANKED) {
        qsort(memcpy(sorted, columns, length * sizeof *columns), length, sizeof *columns, ascending);
        return;
    }
    for (int first = 0; first < length; first += LANES) {
        lanes low = *(lanes *)(columns + first), high = *(lanes *)(columns + first + 4), places[2] = {{0}};
        for (int i = 0; i < length; i++) places[0] -= low > columns[i], places[1] -= high > columns[i];
        for (int i = 0; i < LANES && first + i < length; i++) sorted[((int32_t *)places)[i]] = columns[first + i];
    }
}

/* ---- Single entries ---- */

typedef struct {
    /* One for each column, and one more at `width`. Those that the row has not met hold -0.0. No term is ever that,
     * so no sum can become it, and it adds as zero does. */
    double *sums;
    int32_t *met, length, width;
} Entries;

INLINE Entries new_entries(int32_t width)
{
    Entries at = {malloc((width + 1UL) * sizeof(double)), malloc((width + (size_t)LANES) * sizeof(int32_t)), 0, width};
    for (int32_t column = 0; at.sums && column <= width; column++) at.sums[column] = column < width ? -0.0 : 0;
    return at;
}

INLINE uint64_t add_term(double *sum, double term)
{
    uint64_t before;
    memcpy(&before, sum, sizeof before);
    *sum += term;
    return before == UINT64_C(1) << 63;
}

/* Both arrays have room for three more. New columns are first noted in a register, and columns are read four at a time:
 * the processor could predict neither a branch nor where a store goes, and later loads may wait for that. */
INLINE void add_terms(int32_t *columns, double *terms, int count, Entries *at)
{
    double *sums = at->sums;
    int32_t *met = at->met + at->length;
    for (int i = 0; i < 3; i++) columns[count + i] = at->width, terms[count + i] = 0;
    for (; count > 0; count -= 64, columns += 64, terms += 64) {
        uint64_t fresh = 0;
        for (int i = 0, end = count < 64 ? count : 64; i < end; i += 4) {
            int64_t a = columns[i], b = columns[i + 1], c = columns[i + 2], d = columns[i + 3];
            __asm__("" : "+r"(a), "+r"(b), "+r"(c), "+r"(d) : : "memory");
            uint64_t four = add_term(sums + a, terms[i]);
            four += 2 * add_term(sums + b, terms[i + 1]);
            four += 4 * add_term(sums + c, terms[i + 2]);
            four += 8 * add_term(sums + d, terms[i + 3]);
            fresh |= four << i;
        }
        for (; fresh; fresh &= fresh - 1) *met++ = columns[__builtin_ctzll(fresh)];
    }
    at->length = (int32_t)(met - at->met);
}

/* Moves the sums of these columns, which are all that were met, to `values`. */
INLINE void take_entries(Entries *at, const int32_t *columns, double *values)
{
    double *sums = at->sums;
    for (int32_t i = 0, length = at->length; i < length; i++) values[i] = sums[columns[i]], sums[columns[i]] = -0.0;
    at->length = 0;
}

/* ---- Blocks ---- */

typedef struct {
    double *sums;    /* a block for each column in `met` */
    int32_t *places; /* each column's place there, plus one */
    int32_t *met, length;
} Sums;

INLINE Sums new_sums(size_t width, int size)
{
    return (Sums){malloc((width + 1) * size * sizeof(double)), calloc(width + 1, sizeof(int32_t)),
                  malloc((width + LANES) * sizeof(int32_t)), 0};
}

INLINE int has_memory(Sums at) { return at.sums && at.places && at.met; }
INLINE void free_sums(Sums at) { free(at.sums), free(at.places), free(at.met); }

INLINE double *sum_of(Sums *at, int32_t column, int64_t size)
{
    if (!at->places[column]) {
        for (int i = 0; i < size; i++) at->sums[at->length * size + i] = 0;
        at->met[at->length++] = column;
        at->places[column] = at->length;
    }
    return at->sums + (at->places[column] - 1) * size;
}

/* sum += a b. Entry (i, k) of a is a[i * down + k * across]. */
INLINE void add_block_product(const double *restrict a, int down, int across, const double *restrict b,
                              double *restrict sum, int tall, int inner, int wide)
{
#define ADD(type, lanes)                                                                              \
    for (; j + lanes <= wide; j += lanes) {                                                           \
        type value = *(type *)(sum + i * wide + j);                                                   \
        for (int k = 0; k < inner; k++) value += a[i * down + k * across] * *(type *)(b + k * wide + j); \
        *(type *)(sum + i * wide + j) = value;                                                        \
    }
    for (int i = 0; i < tall; i++) {
        int j = 0;
        ADD(Four, 4) ADD(Two, 2) ADD(double, 1)
    }
#undef ADD
}

INLINE void finish_sums(Sums *at, const Blocks result, int64_t row, int64_t size)
{
    int64_t start = result.starts[row];
    result.starts[row + 1] = (int32_t)(start + at->length);
    sort_into(at->met, at->length, result.columns + start);
    for (int64_t k = start; k < start + at->length; k++) {
        int32_t *place = at->places + result.columns[k];
        memcpy(result.values + k * size, at->sums + (*place - 1) * size, size * sizeof(double));
        *place = 0;
    }
    at->length = 0;
}
