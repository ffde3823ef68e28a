/* From CSR to slices. Every kind takes each row's entries in order, so all give the same sums. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define USED_UP (INT64_C(1) << 40)

/* Walks the 8 rows of a slice together. */
typedef struct {
    const Csr *csr;
    int kind;
    int32_t next[SLICE], end[SLICE];
    int64_t key[SLICE]; /* rows with keys that lie close can share an entry */
} Cursor;

static inline void read_key(Cursor *cursor, int lane)
{
    int32_t next = cursor->next[lane];
    cursor->key[lane] = next == cursor->end[lane]
                            ? USED_UP
                            : (int64_t)cursor->csr->columns[next] - (cursor->kind == DIAGONALS ? lane : 0);
}

/* Returns the length of the longest row. */
static inline int32_t open_slice(Cursor *cursor, const Csr *csr, int64_t row, int kind)
{
    int32_t longest = 0;
    cursor->csr = csr;
    cursor->kind = kind;
    for (int lane = 0; lane < SLICE; lane++) {
        int real = row + lane < csr->rows;
        cursor->next[lane] = real ? csr->starts[row + lane] : 0;
        cursor->end[lane] = real ? csr->starts[row + lane + 1] : 0;
        if (cursor->end[lane] - cursor->next[lane] > longest) longest = cursor->end[lane] - cursor->next[lane];
        read_key(cursor, lane);
    }
    return longest;
}

/* Takes the next entry and returns where its x starts, or USED_UP. */
static inline int64_t take_entry(Cursor *cursor, int32_t offsets[SLICE], double values[SLICE])
{
    int64_t span = cursor->kind == SCATTERED ? USED_UP / 2 : cursor->kind == WINDOWS ? WINDOW : 1;
    int64_t first = USED_UP;
    for (int lane = 0; lane < SLICE; lane++) first = cursor->key[lane] < first ? cursor->key[lane] : first;
    if (first == USED_UP) return first;
    for (int lane = 0; lane < SLICE; lane++) {
        int taken = cursor->key[lane] - first < span;
        if (values) {
            offsets[lane] = taken ? (int32_t)(cursor->key[lane] - first) : 0;
            values[lane] = taken ? cursor->csr->values[cursor->next[lane]] : 0;
        }
        cursor->next[lane] += taken;
        read_key(cursor, lane);
    }
    return first;
}

/* Gives each slice its cheapest kind. */
void plan_slices(const Csr *csr, const double cost[KINDS], Slice *slices, int64_t count)
{
    Cursor cursor;
    int kind = DIAGONALS;
    for (int64_t i = 0; i < count; i++) {
        int32_t longest = open_slice(&cursor, csr, i * SLICE, SCATTERED), best_entries = longest;
        int best = SCATTERED;
        /* Neighbours tend to be alike, and an early good plan cuts the other counts short. */
        for (int tried = 0; tried < SCATTERED; tried++, kind = (kind + 1) % SCATTERED) {
            double budget = best_entries * cost[best] / cost[kind];
            if (longest >= budget) continue;
            open_slice(&cursor, csr, i * SLICE, kind);
            int32_t entries = 0;
            while (entries < budget && take_entry(&cursor, NULL, NULL) != USED_UP) entries++;
            if (entries < budget) best = kind, best_entries = entries;
        }
        slices[i].shape = best_entries * KINDS + best;
        if (best != SCATTERED) kind = best;
    }
}

/* Stores runs of words, and a run that it has met lately only once. */
enum { RECENT = 1 << 16 };
typedef struct {
    char *data;
    int64_t used; /* bytes */
    int64_t recent[RECENT]; /* by hash: where a run starts, plus one */
} Pool;

/* The run has been written at the pool's end. Returns the byte at which it is kept. */
static inline int64_t keep_once(Pool *pool, int64_t bytes)
{
    const char *run = pool->data + pool->used;
    uint64_t hash = 0;
    for (int64_t i = 0; i < bytes; i += 8) {
        uint64_t word;
        memcpy(&word, run + i, 8);
        hash = ((hash << 23 | hash >> 41) ^ word ^ word >> 32) * UINT64_C(0x9e3779b97f4a7c15);
    }
    int64_t *slot = &pool->recent[hash >> 48], earlier = *slot - 1;
    if (earlier >= 0 && earlier + bytes <= pool->used && !memcmp(pool->data + earlier, run, bytes)) return earlier;
    *slot = pool->used + 1;
    pool->used += bytes;
    return *slot - 1;
}

static int find_band(const int32_t *bands, int band_count, int64_t offset)
{
    for (int band = 0; band < band_count; band++)
        if (bands[band] == offset) return band;
    return -1;
}

/* A band is a whole upper diagonal, stored at the start of `values`. By symmetry the same numbers
 * serve the lower diagonal a little later, while they are still in cache. */
int pack_slices(const Csr *csr, const int32_t *bands, int band_count, int64_t band_length, Slice *slices,
                int64_t count, int32_t *patterns, double *values, int64_t used[2])
{
    Pool *pools = calloc(2, sizeof(Pool));
    if (!pools) return -1;
    Pool *words = pools, *numbers = pools + 1;
    words->data = (char *)patterns;
    numbers->data = (char *)values;
    numbers->used = 8 * band_count * band_length;

    Cursor cursor;
    int32_t offsets[SLICE];
    double taken[SLICE];
    for (int64_t i = 0; i < count; i++) {
        int64_t row = i * SLICE, first, base = -1;
        int kind = slices[i].shape % KINDS, banded = band_count && kind == DIAGONALS;
        if (banded) {
            base = row;
            open_slice(&cursor, csr, row, kind);
            while ((first = take_entry(&cursor, offsets, taken)) != USED_UP) {
                int band = find_band(bands, band_count, first - row);
                if (band >= 0) memcpy(values + band * band_length + row, taken, sizeof taken);
            }
        }
        int32_t *start = (int32_t *)(words->data + words->used), *entry = start;
        open_slice(&cursor, csr, row, kind);
        for (; (first = take_entry(&cursor, offsets, taken)) != USED_UP; entry += entry_words(kind)) {
            int band = banded && first >= 0 ? find_band(bands, band_count, llabs(first - row)) : -1;
            int64_t at = band * band_length + (first < row ? first : row);
            if (band < 0 || memcmp(values + at, taken, sizeof taken)) {
                memcpy(numbers->data + numbers->used, taken, sizeof taken);
                at = keep_once(numbers, sizeof taken) / 8;
            }
            if (base < 0) base = at;
            entry[0] = (int32_t)(first - row);
            entry[1] = (int32_t)(at - base);
            if (kind == SCATTERED) memcpy(entry + 2, offsets, sizeof offsets);
            if (kind == WINDOWS)
                for (int lane = 0; lane < SLICE; lane++) ((uint8_t *)(entry + 2))[lane] = (uint8_t)offsets[lane];
        }
        slices[i].pattern = (int32_t)(keep_once(words, 4 * (entry - start)) / 4);
        slices[i].values = base < 0 ? 0 : (int32_t)base;
    }
    used[0] = words->used / 4;
    used[1] = numbers->used / 8;
    free(pools);
    return 0;
}
