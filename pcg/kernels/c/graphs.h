/* ../graph_loops.py says what each computes. Every array has room for all nodes, and one more. */
#include "blocks.h"

/* Returns the number of connected parts, each of which begins at its place in `firsts`. */
int32_t fill_cuthill_mckee(const Blocks *graph, const int32_t *seeds, uint8_t *is_seen, int32_t *order, int32_t *firsts);
/* `result` has its starts, and a block is one or two doubles wide. Returns nonzero if memory ran out. */
int fill_sorted_rows(const Blocks *matrix, const int32_t *rows, const Blocks *result);
/* Returns the number of levels. */
int32_t fill_level_sets(const Blocks *graph, int32_t start, uint8_t *is_open, int32_t *order, int32_t *ends);
void fill_column_lengths(const Blocks *graph, const int32_t *order, const int32_t *ranks, int64_t most, int32_t *parents,
                         int32_t *seen_in, int32_t *lengths);
