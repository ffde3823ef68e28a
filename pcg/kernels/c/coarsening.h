/* ../coarsening.py says what each computes. A result has room for all of the matrix's blocks. */
#include "blocks.h"

/* `sums` are zeros. */
void measure_scaled_blocks(const Blocks *matrix, const double *factors, int32_t first, double *sums, double *couplings);
void weigh_blocks(const Blocks *matrix, const double *left, const double *right, int count, double *couplings);
void find_limits(const Blocks *couplings, double share, const double *floors, double *limits);
enum { COLUMN, BOTH, EITHER };
void keep_strong(const Blocks *couplings, int32_t first, const double *limits, int rule, const Blocks *graph);
void fill_filtered(const Blocks *couplings, int32_t first, const double *limits, const Blocks *filtered);

void find_largest_nearby(const Blocks *graph, const uint64_t *keys, const int32_t *rows, int64_t count, uint64_t *largest);
/* These two move the rows that stay open to the front, and return their number. */
int64_t pass_keys_on(const Blocks *graph, const uint64_t *keys, int32_t *rows, int64_t count, uint64_t *nearby);
int64_t settle_roots(const Blocks *graph, const uint64_t *nearby, int32_t *rows, int64_t count, uint64_t *keys);
void find_strongest_labels(const Blocks *couplings, const double *limits, const uint64_t *labels, const int32_t *rows,
                           int64_t count, uint64_t *result);

/* These two return nonzero if memory ran out. */
int fill_smoothed_entries(const Blocks *couplings, int32_t first, const double *limits, const int32_t *targets,
                          const double *diagonal, double damping, const Blocks *prolongator);
int fill_smoothed_blocks(const Blocks *matrix, int32_t first, const int32_t *targets, const uint8_t *is_strong,
                         const double *vectors, const double *weights, const double *bases, const Blocks *result);
/* Both arrays are zeros, with a square for each aggregate. */
void orthonormalize_members(const Blocks *aggregates, double dependent, double *triangles, double *inverses);
void fill_direct_weights(const Blocks *filtered, int32_t first, const int32_t *targets, const Blocks *weights, double *totals,
                         double *shares);
void fill_fine_weights(const Blocks *filtered, int32_t first, const uint8_t *is_coarse, const Blocks *weights,
                       const double *totals, const double *shares);
void keep_largest(const Blocks *prolongator, int most, int32_t *new_starts);
