/* The passes over a pattern that foretell a Cholesky factor's size. */
#include "graphs.h"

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
