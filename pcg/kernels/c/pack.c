/* From CSR to slices. Every kind takes each row's entries in order, so all give the same sums. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define USED_UP (INT64_C(1) << 40)

/* Whether each of the slice's rows has the columns of the row before, plus one, as inside a grid.
 * Such a slice is its rows' diagonals, with nothing to search for. */
static inline int is_regular(const Csr *csr, int64_t row)
{
    if (row + SLICE > csr->rows) return 0;
    const int32_t *starts = csr->starts + row, *columns = csr->columns + starts[0];
    int32_t length = starts[1] - starts[0], differs = 0;
    for (int lane = 0; lane < SLICE; lane++) differs |= starts[lane + 1] - starts[lane] - length;
    if (differs) return 0;
    for (int64_t k = 0; k < (int64_t)(SLICE - 1) * length; k++) differs |= columns[k + length] - columns[k] - 1;
    return !differs;
}

double regular_share(const Csr *csr)
{
    enum { SAMPLES = 64 };
    int regular = 0;
    /* Evenly spaced slices could all fall on the edge of a grid. */
    for (uint32_t i = 0; i < SAMPLES; i++)
        regular += is_regular(csr, SLICE * ((uint64_t)(i * 0x9e3779b9u) * (csr->rows / SLICE) >> 32));
    return (double)regular / SAMPLES;
}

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
                            : cursor->csr->columns[next] - cursor->csr->first - (cursor->kind == DIAGONALS ? lane : 0);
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

typedef struct {
    int64_t first; /* where x starts */
    int32_t offsets[WINDOW_TERMS][SLICE];
    double values[WINDOW_TERMS][SLICE];
} Entry;

/* Moves past the next entry, and fills it in unless it is NULL. Returns 0 at the slice's end. */
static inline int take_entry(Cursor *cursor, Entry *entry)
{
    int64_t span = cursor->kind == SCATTERED ? USED_UP / 2 : cursor->kind == WINDOWS ? WINDOW : 1;
    int64_t first = USED_UP;
    for (int lane = 0; lane < SLICE; lane++) first = cursor->key[lane] < first ? cursor->key[lane] : first;
    if (first == USED_UP) return 0;
    /* A load that straddles two cache lines costs as much as two. */
    if (cursor->kind == WINDOWS) first &= -SLICE;
    if (entry) entry->first = first;
    for (int term = 0; term < entry_terms(cursor->kind); term++)
        for (int lane = 0; lane < SLICE; lane++) {
            int taken = cursor->key[lane] - first < span;
            if (entry) {
                entry->offsets[term][lane] = taken ? (int32_t)(cursor->key[lane] - first) : 0;
                entry->values[term][lane] = taken ? marked(cursor->csr->values[cursor->next[lane]]) : 0;
            }
            cursor->next[lane] += taken;
            read_key(cursor, lane);
        }
    return 1;
}

static inline int take_diagonal(Cursor *cursor, Entry *entry)
{
    int32_t next = cursor->next[0]++, length = cursor->end[1] - cursor->end[0];
    if (next == cursor->end[0]) return 0;
    entry->first = cursor->csr->columns[next] - cursor->csr->first;
    for (int lane = 0; lane < SLICE; lane++) entry->values[0][lane] = marked(cursor->csr->values[next + lane * length]);
    return 1;
}

/* Gives each slice its cheapest kind. */
void plan_slices(const Csr *csr, const double cost[KINDS], Slice *slices, int64_t first, int64_t last)
{
    Cursor cursor;
    int kind = DIAGONALS;
    for (int64_t i = first; i < last; i++) {
        if (is_regular(csr, i * SLICE)) {
            slices[i].shape = (csr->starts[i * SLICE + 1] - csr->starts[i * SLICE]) * KINDS + DIAGONALS;
            continue;
        }
        int32_t longest = open_slice(&cursor, csr, i * SLICE, SCATTERED), best_entries = longest;
        int best = SCATTERED;
        /* Neighbours tend to be alike, and an early good plan cuts the other counts short. */
        for (int tried = 0; tried < SCATTERED; tried++, kind = (kind + 1) % SCATTERED) {
            double budget = best_entries * cost[best] / cost[kind];
            if (longest >= budget * entry_terms(kind)) continue;
            open_slice(&cursor, csr, i * SLICE, kind);
            int32_t entries = 0;
            while (entries < budget && take_entry(&cursor, NULL)) entries++;
            if (entries < budget) best = kind, best_entries = entries;
        }
        slices[i].shape = best_entries * KINDS + best;
        if (best != SCATTERED) kind = best;
    }
}

/* Stores runs of words, and a run that it has met lately, and so may still be in cache, only once. */
enum { RECENT_BITS = 14, RECENT = 1 << RECENT_BITS };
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
    int64_t *slot = &pool->recent[hash >> (64 - RECENT_BITS)], earlier = *slot - 1;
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

/* The short way for a regular slice whose diagonals all have bands, as inside a grid. Returns 0 for any other. */
static inline int pack_in_bands(const Csr *csr, int64_t row, const int32_t *bands, int band_count, int64_t band_length,
                                double *values, int32_t *words)
{
    int64_t start = csr->starts[row], length = csr->starts[row + 1] - start;
    /* The upper diagonals come first, since a lower one may mirror them within the slice. */
    for (int64_t k = length - 1; k >= 0; k--) {
        int64_t offset = csr->columns[start + k] - csr->first - row, band = find_band(bands, band_count, llabs(offset));
        if (band < 0 || row + offset < 0) return 0;
        int64_t at = band * band_length + (offset < 0 ? offset : 0);
        for (int lane = 0; lane < SLICE; lane++) {
            double value = marked(csr->values[start + k + lane * length]);
            if (offset >= 0) values[at + row + lane] = value;
            else if (memcmp(values + at + row + lane, &value, sizeof value)) return 0;
        }
        words[2 * k] = (int32_t)offset, words[2 * k + 1] = (int32_t)at;
    }
    return 1;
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
    Entry entry;
    size_t term_bytes = sizeof entry.values[0];
    for (int64_t i = 0; i < count; i++) {
        int64_t row = i * SLICE, base = -1;
        int kind = slices[i].shape % KINDS, banded = band_count && kind == DIAGONALS;
        int regular = kind == DIAGONALS && is_regular(csr, row);
        int32_t *start = (int32_t *)(words->data + words->used), *word = start;
        if (regular && banded && pack_in_bands(csr, row, bands, band_count, band_length, values, start)) {
            slices[i].pattern = (int32_t)(keep_once(words, 4 * entry_words(kind) * (slices[i].shape / KINDS)) / 4);
            slices[i].values = (int32_t)row;
            continue;
        }
        Cursor opened;
        open_slice(&opened, csr, row, kind);
#define TAKE() (regular ? take_diagonal(&cursor, &entry) : take_entry(&cursor, &entry))
        /* These kinds look ahead into the next slices, so their values count from the pool's start. */
        if (kind >= WINDOWS) base = 0;
        if (banded) {
            base = row;
            for (cursor = opened; TAKE();) {
                int band = find_band(bands, band_count, entry.first - row);
                if (band >= 0) memcpy(values + band * band_length + row, entry.values, term_bytes);
            }
        }
        for (cursor = opened; TAKE(); word += entry_words(kind)) {
            int64_t first = entry.first;
            uint16_t offsets[SLICE] = {0};
            word[0] = (int32_t)(first - row);
            for (int term = 0; term < entry_terms(kind); term++) {
                int band = banded && first >= 0 ? find_band(bands, band_count, llabs(first - row)) : -1;
                int64_t at = band * band_length + (first < row ? first : row);
                if (band < 0 || memcmp(values + at, entry.values[term], term_bytes)) {
                    memcpy(numbers->data + numbers->used, entry.values[term], term_bytes);
                    at = keep_once(numbers, term_bytes) / 8;
                }
                if (base < 0) base = at;
                word[1 + term] = (int32_t)(at - base);
                for (int lane = 0; kind == WINDOWS && lane < SLICE; lane++)
                    offsets[lane] |= entry.offsets[term][lane] << 4 * term;
            }
            if (kind == WINDOWS) memcpy(word + 1 + WINDOW_TERMS, offsets, sizeof offsets);
            if (kind == SCATTERED) memcpy(word + 2, entry.offsets, sizeof entry.offsets[0]);
        }
        slices[i].pattern = (int32_t)(keep_once(words, 4 * (word - start)) / 4);
        slices[i].values = base < 0 ? 0 : (int32_t)base;
    }
    used[0] = words->used / 4;
    used[1] = numbers->used / 8;
    free(pools);
    return 0;
}
