/* From a storage back to CSR. */
#include "kernels.h"

static inline void put(const Unpacked *out, int64_t row, int64_t column, double value)
{
    if (value == 0 && (is_padding(value) || !out->with_zeros)) return;
    int32_t place = out->next[row]++;
    if (out->columns) out->columns[place] = (int32_t)column + out->first, out->values[place] = value;
}

static void unpack_slices(const Sliced sliced, int64_t rows, const Unpacked out)
{
    for (int64_t first = 0; first < rows; first += SLICE) {
        Slice slice = sliced.slices[first / SLICE];
        int kind = slice.shape % KINDS;
        const int32_t *entry = sliced.patterns + slice.pattern;
        for (int32_t left = slice.shape / KINDS; left; left--, entry += entry_words(kind))
            for (int term = 0; term < entry_terms(kind); term++)
                for (int lane = 0; lane < SLICE && first + lane < rows; lane++)
                    put(&out, first + lane, first + column_in_entry(entry, kind, term, lane),
                        sliced.values[slice.values + entry[1 + term] + lane]);
    }
}

/* Nodes come in order, and so does each row's share of them. */
static inline void unpack_nodes(const Triangle t, const Unpacked out, const int size)
{
    for (int32_t node = 0; node < t.nodes; node++)
        for (int64_t k = t.starts[node]; k < t.starts[node + 1]; k++) {
            int32_t other = t.neighbours[k], row = t.first_rows[node], column = t.first_rows[other];
            for (int i = 0; i < size; i++)
                for (int j = 0; j < size; j++) {
                    double value = t.values[k * size * size + place_in_block(size, i, j)];
                    if (is_padding(value)) continue;
                    if (!is_restarted(&t, row + i)) put(&out, row + i, column + j, value);
                    if (other != node && !is_restarted(&t, column + j)) put(&out, column + j, row + i, value);
                }
        }
}

void unpack_rows(const Matrix *matrix, int64_t rows, const Unpacked *out)
{
    const Triangle t = matrix->triangle;
    if (t.size == 1) unpack_nodes(t, *out, 1);
    else if (t.size == 3) unpack_nodes(t, *out, 3);
    else if (t.size) unpack_nodes(t, *out, t.size);
    if (matrix->sliced.slices) unpack_slices(matrix->sliced, rows, *out);
}
