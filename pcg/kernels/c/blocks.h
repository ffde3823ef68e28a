/* The leaf loops of multigrid's set-up. ../blocks.py says what each computes. */
#include <stdint.h>

typedef struct {
    int32_t height, width; /* in blocks */
    int tall, wide;       /* a block */
    int32_t *starts, *columns;
    double *values;
} Blocks;

/* These return -1 if memory ran out. The first returns 1 if there are at most `most` blocks, and else 0. */
int count_product(const Blocks *left, const Blocks *right, int64_t most, int32_t *starts);
int fill_product(const Blocks *left, const Blocks *right, int ordered, const Blocks *result);

void sum_absolute(const Blocks *matrix, const double *weights, double *sums);
/* `graph` and `places` have room for all of the matrix's blocks. */
void keep_strong(const Blocks *matrix, const double *scales, int32_t first, double share, double least,
                 const Blocks *graph, int32_t *places);
void find_largest_nearby(const Blocks *graph, const uint64_t *keys, const int64_t *rows, int64_t count, uint64_t *largest);
void find_strongest_labels(const Blocks *graph, const int64_t *labels, int64_t *result);
