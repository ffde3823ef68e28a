/* The passes over a pattern that order its rows, and that foretell a Cholesky factor's size. */
#include "graphs.h"

#include "accumulators.h"

/* In a poor order each row lies anywhere in memory, but the next ones are known. */
enum { ROWS_AHEAD = 8 };

int32_t fill_cuthill_mckee(const Blocks *graph, const int32_t *seeds, uint8_t *restrict is_seen, int32_t *restrict order,
                           int32_t *firsts)
{
    const int32_t *starts = graph->starts, *columns = graph->columns;
    int32_t parts = 0;
    for (int32_t i = 0, done = 0, found = 0; found < graph->height; i++) {
        if (is_seen[seeds[i]]) continue;
        firsts[parts++] = found, order[found++] = seeds[i], is_seen[seeds[i]] = 1;
        for (; done < found; done++) {
            int32_t first_new = found;
            if (done + ROWS_AHEAD < found) {
                const int32_t *later = starts + order[done + ROWS_AHEAD];
                __builtin_prefetch(columns + later[0]), __builtin_prefetch(columns + later[1]);
            }
            for (int32_t k = starts[order[done]], end = starts[order[done] + 1]; k < end; k++)
                order[found] = columns[k], found += !is_seen[columns[k]], is_seen[columns[k]] = 1;
            for (int32_t next = first_new; next < found; next++) {
                int32_t row = order[next], length = starts[row + 1] - starts[row], place = next;
                for (; place > first_new && length < starts[order[place - 1] + 1] - starts[order[place - 1]]; place--)
                    order[place] = order[place - 1];
                order[place] = row;
            }
        }
    }
    return parts;
}

INLINE void copy_sorted(const Blocks matrix, const int32_t *rows, const Blocks result, int32_t *places, int32_t *met, int size)
{
    for (int64_t row = 0; row < result.height; row++) {
        if (row + 2 * ROWS_AHEAD < result.height) {
            const int32_t *later = matrix.starts + rows[row + ROWS_AHEAD];
            __builtin_prefetch(matrix.starts + rows[row + 2 * ROWS_AHEAD]);
            for (int64_t k = later[0]; k < later[1] + 7; k += 8)
                __builtin_prefetch(matrix.columns + k), __builtin_prefetch(matrix.values + k * size);
        }
        int64_t from = matrix.starts[rows[row]], to = result.starts[row], length = result.starts[row + 1] - to;
        sort_into(memcpy(met, matrix.columns + from, length * sizeof *met), length, result.columns + to);
        for (int64_t k = to; k < to + length; k++) places[result.columns[k]] = (int32_t)k;
        for (int64_t k = from; k < from + length; k++)
            memcpy(result.values + (int64_t)places[matrix.columns[k]] * size, matrix.values + k * size, size * sizeof(double));
    }
}

WIDEST int fill_sorted_rows(const Blocks *matrix, const int32_t *rows, const Blocks *result)
{
    int32_t *places = malloc((matrix->width + 1UL) * sizeof *places);
    int32_t *met = malloc((matrix->width + (size_t)LANES) * sizeof *met);
    int failed = !places || !met;
    if (!failed && matrix->wide == 1) copy_sorted(*matrix, rows, *result, places, met, 1);
    else if (!failed) copy_sorted(*matrix, rows, *result, places, met, 2);
    free(places), free(met);
    return failed;
}

int32_t fill_level_sets(const Blocks *graph, int32_t start, uint8_t *restrict is_open, int32_t *restrict order,
                        int32_t *ends)
{
    const int32_t *starts = graph->starts, *columns = graph->columns;
    int32_t levels = 0, done = 0, found = 1;
    order[0] = start, is_open[start] = 0;
    while (done < found)
        for (int32_t end = ends[levels++] = found; done < end; done++)
            for (int32_t k = starts[order[done]], last = starts[order[done] + 1]; k < last; k++)
                if (is_open[columns[k]]) is_open[columns[k]] = 0, order[found++] = columns[k];
    return levels;
}

/* Row i of the factor has the nodes on the elimination tree's paths from the entries of A's row up to i (Liu). */
void fill_column_lengths(const Blocks *graph, const int32_t *order, const int32_t *ranks, int64_t most, int32_t *parents,
                         int32_t *seen_in, int32_t *lengths)
{
    for (int32_t row = 0; row < graph->height && most >= 0; row++) {
        parents[row] = -1, seen_in[row] = row, lengths[row] = 1;
        for (int32_t k = graph->starts[order[row]]; k < graph->starts[order[row] + 1]; k++)
            for (int32_t node = ranks[graph->columns[k]]; node < row && seen_in[node] != row; node = parents[node]) {
                if (parents[node] < 0) parents[node] = row;
                seen_in[node] = row, lengths[node]++, most--;
            }
    }
}
