/* The leaf loops of multigrid's set-up. ../blocks.py says what each computes. */
#ifndef PCG_BLOCKS_H
#define PCG_BLOCKS_H

#include <stdint.h>

/* Inlined with constant sizes, the loops over a block are unrolled. */
#define INLINE static inline __attribute__((always_inline))
/* Such a function is also compiled for wider vectors, which round alike. glibc's loader picks one of the two,
 * which it does before ThreadSanitizer is ready. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__SANITIZE_THREAD__)
#define WIDEST __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST
#endif

typedef struct {
    int32_t height, width; /* in blocks */
    int tall, wide;       /* a block */
    int32_t *starts, *columns;
    double *values;
} Blocks;

/* From `row` on, until `result` has no more room for blocks. Returns the first row that is left, or -1 if memory ran out.
 * `middle` may be NULL. */
int32_t fill_product(const Blocks *left, const Blocks *middle, const Blocks *right, const Blocks *result, int32_t row,
                     int64_t room);
/* `result` gets a row for each column from `first` on. Its starts are zeros, and it has room for all blocks.
 * They go after the room for those of earlier columns, whose number is returned. */
int64_t fill_transpose(const Blocks *matrix, int32_t first, const Blocks *result);
/* `result` has room for the blocks of both. */
void fill_sum(const Blocks *a, const Blocks *b, const Blocks *result);
/* `result` has zeros. Without columns, it only gets its starts. Returns nonzero if memory ran out. */
int fill_groups(const Blocks *single, const int32_t *nodes, const int32_t *components, const Blocks *result);
/* Writes each block by columns. Returns whether every value has stayed the same. */
int fill_single_columns(const Blocks *matrix, float *singles);

void sum_absolute(const Blocks *matrix, const double *weights, double *sums);
/* `sums` are zeros. */
void sum_squares(const Blocks *matrix, const double *weights, double *sums);
void copy_diagonal(const Blocks *matrix, int32_t first, double *diagonal);
void gather_values(const double *values, const int32_t *positions, int64_t count, double *result);
/* Each basis starts as the identity. */
void fill_conjugate_bases(double *matrices, int64_t count, int64_t n, double null_energy, double *bases);
/* `half` has starts of its own, and may share its other arrays with the matrix. */
void fill_upper_half(const Blocks *matrix, int32_t first, const Blocks *half);

#endif
