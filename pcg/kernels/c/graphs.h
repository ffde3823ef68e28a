/* ../graph_loops.py says what each computes. Every array has room for all nodes. */
#include "blocks.h"

/* Returns the number of levels. */
int32_t fill_level_sets(const Blocks *graph, int32_t start, uint8_t *is_open, int32_t *order, int32_t *ends);
void fill_column_lengths(const Blocks *graph, const int32_t *order, const int32_t *ranks, int64_t most, int32_t *parents,
                         int32_t *seen_in, int32_t *lengths);
