/* The leaf loops of multigrid's set-up. ../blocks.py says what each computes. */
#include <stdint.h>

typedef struct {
    int32_t height, width; /* in blocks */
    int tall, wide;       /* a block */
    int32_t *starts, *columns;
    double *values;
} Blocks;

/* From `row` on, until `result` has no more room for blocks. Returns the first row that is left, or -1 if memory ran out. */
int32_t fill_product(const Blocks *left, const Blocks *right, int ordered, const Blocks *result, int32_t row, int64_t room);
/* `result` has the product's pattern, and zeros. Returns nonzero if memory ran out. */
int refill_product(const Blocks *left, const Blocks *right, const Blocks *result);
/* `result` has room for the blocks of both. */
void fill_sum(const Blocks *a, const Blocks *b, const Blocks *result);
/* `result` has zeros. Without columns, it only gets its starts. Returns nonzero if memory ran out. */
int fill_groups(const Blocks *single, const int32_t *nodes, const int32_t *components, const Blocks *result);

void sum_absolute(const Blocks *matrix, const double *weights, double *sums);
/* `graph` has room for all of the matrix's blocks. */
void keep_strong(const Blocks *matrix, const double *scales, int32_t first, double share, double least,
                 const Blocks *graph);
/* `result` has the graph's pattern. */
void fill_filtered_jacobi(const Blocks *matrix, const Blocks *result, const double *scales, const double *near_null, int32_t first,
                         double damping);
void gather_values(const double *values, const int32_t *positions, int64_t count, double *result);
/* `basis` starts as the identity. */
void fill_conjugate_basis(double *matrix, int64_t n, double null_energy, double *basis);
void keep_upper_half(const Blocks *matrix, int32_t first);
void find_largest_nearby(const Blocks *graph, const uint64_t *keys, const int64_t *rows, int64_t count, uint64_t *largest);
void find_strongest_labels(const Blocks *graph, const int64_t *labels, int64_t *result);
