/* From CSR to one triangle in blocks, and starting a product in its middle. Columns outside the rank's own rows are left out. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

/* For each row, the share of its columns that the row before lacks, or the reverse if that is less. */
int measure_pattern_changes(const Csr *csr, int32_t first, int32_t last, float *changes)
{
    int32_t *last_user = calloc(csr->rows + 1, sizeof *last_user);
    if (!last_user) return -1;
    int32_t length_before = 0, own_before = 0, marked = 0;
    for (int32_t row = first - (first > 0); row < last; row++) {
        const int32_t *columns = csr->columns + csr->starts[row];
        int32_t length = csr->starts[row + 1] - csr->starts[row], own = 0, shared = 0;
        if (marked && length == length_before && !memcmp(columns, columns - length, length * sizeof *columns)) {
            changes[row] = 0;
            continue;
        }
        for (int32_t k = 0; k < length; k++) {
            int64_t column = columns[k] - csr->first;
            if (column < 0 || column >= csr->rows) continue;
            own++;
            shared += last_user[column] == marked;
            last_user[column] = marked + 1;
        }
        int32_t fewer = own < own_before ? own : own_before;
        if (row >= first) changes[row] = fewer ? 1 - (float)shared / fewer : 1;
        marked++, length_before = length, own_before = own;
    }
    free(last_user);
    return 0;
}

/* A node has about as many blocks as its first row has neighbours, times 1 plus the changes of its other rows.
 * Dynamic programming finds the cuts with the least sum of that, so a removed unknown or a rank's
 * first row shifts the nodes, and a few dropped entries do not. No node lies in two chunks, which two threads may have. */
int group_rows(const float *changes, int32_t rows, int size, int32_t *first_rows, int32_t *nodes)
{
    uint8_t *last_length = malloc(rows + 1);
    if (!last_length) return -1;
    enum { KEPT = 8 };
    double least[KEPT] = {0}; /* for the rows before `end`, at end % KEPT */
    for (int32_t end = 1; end <= rows; end++) {
        double cost = 1, best = least[(end - 1) % KEPT] + cost;
        last_length[end] = 1;
        for (int length = 2; length <= size && length <= (end - 1) % CHUNK + 1; length++) {
            cost += changes[end - length + 1];
            if (least[(end - length) % KEPT] + cost > best) continue;
            best = least[(end - length) % KEPT] + cost;
            last_length[end] = length;
        }
        least[end % KEPT] = best;
    }
    *nodes = 0;
    for (int32_t end = rows; end; end -= last_length[end]) ++*nodes;
    first_rows[0] = 0;
    for (int32_t end = rows, node = *nodes; end; end -= last_length[end]) first_rows[node--] = end;
    free(last_length);
    return 0;
}

static inline int32_t first_entry_from(const Csr *csr, int32_t row, int32_t column)
{
    int32_t entry = csr->starts[row];
    for (int32_t k = entry; k < csr->starts[row + 1]; k++) entry += csr->columns[k] < column;
    return entry;
}

static inline void pack_nodes(const Csr *csr, Triangle *triangle, const int32_t *node_of, int32_t node, int32_t last,
                              const int size)
{
    const int32_t *first_rows = triangle->first_rows, *columns = csr->columns;
    const int32_t shift = (int32_t)csr->first;
    for (; node < last; node++) {
        int64_t block = triangle->values ? triangle->starts[node] : 0;
        int32_t first = first_rows[node], next[LARGEST_NODE] = {0}, end[LARGEST_NODE] = {0};
        for (int i = 0; i < size && first + i < first_rows[node + 1]; i++) {
            next[i] = first_entry_from(csr, first + i, first + shift);
            end[i] = csr->starts[first + i + 1];
        }
        for (int32_t column = first; column < csr->rows; block++) {
            int32_t other = size == 1 ? column : node_of[column], left = first_rows[other], right = first_rows[other + 1];
            double *values = triangle->values ? triangle->values + block * size * size : NULL;
            if (values) triangle->neighbours[block] = other;
            while (other - node >= triangle->ring) triangle->ring *= 2;
            column = INT32_MAX;
            for (int i = 0; i < size; i++) {
                for (; next[i] < end[i] && columns[next[i]] - shift < right; next[i]++)
                    if (values) values[place_in_block(size, i, columns[next[i]] - shift - left)] = marked(csr->values[next[i]]);
                if (next[i] < end[i] && columns[next[i]] - shift < column) column = columns[next[i]] - shift;
            }
        }
        if (!triangle->values) triangle->starts[node + 1] = (int32_t)block;
    }
}

void pack_triangle(const Csr *csr, Triangle *triangle, const int32_t *node_of, int32_t first, int32_t last)
{
    if (triangle->size == 1) pack_nodes(csr, triangle, node_of, first, last, 1);
    else if (triangle->size == 2) pack_nodes(csr, triangle, node_of, first, last, 2);
    else if (triangle->size == 3) pack_nodes(csr, triangle, node_of, first, last, 3);
    else pack_nodes(csr, triangle, node_of, first, last, 6);
}

static inline void pass_on_from_before(const Triangle t, int32_t first, const double *restrict x, double *restrict ring,
                                       const int size, const int width)
{
    for (int64_t node = first > t.ring ? first - t.ring : 0; node < first; node++)
        for (int64_t k = t.starts[node + 1] - 1; t.neighbours[k] >= first; k--) {
            const double *block = t.values + size * size * k, *own = x + (int64_t)t.first_rows[node] * width;
            double *sums = ring + (int64_t)(t.neighbours[k] & (t.ring - 1)) * ring_stride(size, width);
            for (int i = 0; i < size; i++)
                for (int j = 0; j < size; j++)
                    for (int column = 0; column < width; column++)
                        sums[j * width + column] += block[place_in_block(size, i, j)] * own[i * width + column];
        }
}

void start_ring_at(const Triangle *t, int64_t row, const double *x, double *ring, int width)
{
    int32_t first = t->tile_nodes[row / TILE];
    memset(ring, 0, sizeof(double) * t->ring * ring_stride(t->size, width));
    if (width == 1 && t->size == 1) pass_on_from_before(*t, first, x, ring, 1, 1);
    else if (width == 1 && t->size == 3) pass_on_from_before(*t, first, x, ring, 3, 1);
    else if (width == 1 && t->size == 6) pass_on_from_before(*t, first, x, ring, 6, 1);
    else pass_on_from_before(*t, first, x, ring, t->size, width);
}
