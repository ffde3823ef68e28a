/* What the leaf loops share. The Python files one folder up repeat the constants. */
#ifndef PCG_KERNELS_H
#define PCG_KERNELS_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { SLICE = 8, TILE = 64, CHUNK = 12 * TILE, WINDOW = 16, WIDEST_PANEL = 8, TALLEST = 8 };
/* How far ahead memory is asked for. The patterns must be readable that far past their end. */
enum { VALUES_AHEAD = 128, ENTRIES_AHEAD = 24 };

/* A storage holds a matrix's own zeros as -0.0, which tells them from its padding and changes no sum. */
static inline double marked(double value) { return value == 0 ? -0.0 : value; }
static inline int is_padding(double value) { return value == 0 && !signbit(value); }

/* ---- The sliced matrix ----
 * A slice is 8 rows, and a list of entries. An entry adds a term to each row's sum: 8 stored
 * values (zero for a row that sits it out) times 8 values of x. The kind says where those lie. */
enum {
    DIAGONALS, /* consecutive: one load */
    COLUMNS,   /* all the same: one broadcast */
    WINDOWS,   /* within two cache lines: two loads, and a permutation for each of several terms */
    SCATTERED, /* anywhere: a gather */
    KINDS
};
/* Stiffness matrices have their columns in threes. With two or four they ran a little slower. */
enum { WINDOW_TERMS = 3 };

static inline int entry_terms(int kind) { return kind == WINDOWS ? WINDOW_TERMS : 1; }

/* An entry is int32 words: where x starts, relative to the slice's first row; where each term's
 * values start, relative to the slice's; and each row's offsets into x, as 16 bits with 4 for
 * each term (WINDOWS) or as a word (SCATTERED). */
static inline int entry_words(int kind) { return kind == SCATTERED ? 10 : kind == WINDOWS ? 8 : 2; }

static inline int64_t column_in_entry(const int32_t *entry, int kind, int term, int lane)
{
    uint16_t offsets[SLICE];
    switch (kind) {
    case DIAGONALS: return entry[0] + lane;
    case COLUMNS: return entry[0];
    case SCATTERED: return entry[0] + entry[2 + lane];
    default:
        memcpy(offsets, entry + 1 + WINDOW_TERMS, sizeof offsets);
        return entry[0] + (offsets[lane] >> 4 * term & 15);
    }
}

typedef struct {
    int32_t shape;   /* entries * KINDS + kind */
    int32_t pattern; /* first word of the entries; equal slices share them */
    int32_t values;
} Slice;

typedef struct {
    const Slice *slices;
    const int32_t *patterns;
    const double *values;
} Sliced;

typedef struct {
    int64_t rows;
    int64_t first; /* the column of the rank's first own entry; a square matrix has its diagonal at row + first */
    const int32_t *starts, *columns;
    const double *values;
} Csr;

/* Of the slices that look like those inside a grid, from a sample. */
double regular_share(const Csr *csr);
void plan_slices(const Csr *csr, const double cost[KINDS], Slice *slices, int64_t first, int64_t last);
/* Returns nonzero if memory ran out. used[0] and used[1] are the words and values written. */
int pack_slices(const Csr *csr, const int32_t *bands, int band_count, int64_t band_length,
                Slice *slices, int64_t count, int32_t *patterns, double *values, int64_t used[2]);

/* ---- One triangle of a symmetric matrix ----
 * A node is up to `size` consecutive rows. It holds its diagonal block, then its blocks with later
 * nodes: size * size values each, with zeros where the matrix has no entry. */
enum { LARGEST_NODE = 6 };

/* By rows; but a block of six has its first four columns by rows, and then its last two. */
static inline int place_in_block(int size, int i, int j)
{
    if (size < 6) return i * size + j;
    return j < 4 ? 4 * i + j : 20 + 2 * i + j;
}

typedef struct {
    int size;
    int32_t nodes;
    const int32_t *first_rows; /* of each node, and then the number of rows */
    const int32_t *tile_nodes; /* the first node that starts in each tile */
    int32_t *starts;           /* of each node's blocks */
    int32_t *neighbours;       /* each block's other node */
    double *values;
    int32_t ring;              /* a power of two beyond the distance between any two neighbours */
    const uint64_t *restarted; /* a bit a row: the border holds all of it, and not only its end */
} Triangle;

static inline int is_restarted(const Triangle *t, int64_t row)
{
    return t->restarted && t->restarted[row / TILE] >> row % TILE & 1;
}

/* The doubles that a node's running sums take. */
static inline int sums_per_node(int size) { return size < 3 ? size : size / 3 * 4; }

/* These return nonzero if memory ran out. */
int measure_pattern_changes(const Csr *csr, int32_t first, int32_t last, float *changes);
int group_rows(const float *changes, int32_t rows, int size, int32_t *first_rows, int32_t *nodes);

/* Packs these nodes. Without values it only finds `ring`, and puts each node's number of blocks at the next one's start. */
void pack_triangle(const Csr *csr, Triangle *triangle, const int32_t *node_of, int32_t first, int32_t last);

/* The doubles that a node takes in the ring of a product with `width` columns. */
static inline int ring_stride(int size, int width) { return width == 1 ? sums_per_node(size) : size * width; }
/* Fills the ring with what the nodes before this row's would have left there. */
void start_ring_at(const Triangle *triangle, int64_t row, const double *x, double *ring, int width);

/* A product reads `triangle` if it has a size, and then `sliced` is its border: the terms that must
 * wait for other ranks. Otherwise it reads whichever of the other two is there. */
typedef struct {
    Triangle triangle;
    Sliced sliced;
    Csr plain;
    int has_singles; /* the values of `plain` are floats */
    int tall;        /* the rows that each of them has a float for */
    int fetched;     /* too large for the caches */
} Matrix;

/* Each entry goes to its row's next place. Without columns it is only counted there. */
typedef struct {
    int32_t *next, *columns;
    double *values;
    int32_t first; /* as in Csr */
    int with_zeros;
} Unpacked;

void unpack_rows(const Matrix *matrix, int64_t rows, const Unpacked *out);

/* ---- Checks ----
 * Columns are global here. ../layout.py's Survey explains the hashes. */
typedef struct {
    uint64_t asymmetry, fingerprint, pattern;
} Hashes;

Hashes survey_rows(const Csr *csr, int complex_values, double *diagonal, double *off_diagonal);
/* In these two, columns are local, and `scales` and `column_size` have a value for each. */
double average_with_mirror(const Csr *csr, double *mirrored, const double *scales, double *off_diagonal);
void measure_coupling(const Csr *csr, const double *row_size, const double *column_size, double *coupling);

/* ---- Groups of rows ----
 * Columns are local, and `parents` and `labels` have a value for each. */
void join_linked(const Csr *csr, double threshold, int32_t *parents, int32_t places);
void split_sums(const Csr *csr, const int64_t *labels, double *inside, double *outside);

/* ---- Exact sums ----
 * A fixed-point number that spans the doubles: bin j counts units of 2^(32 j - 1074). */
enum { BIN_BITS = 32, TOP_BIN = 65, NOT_FINITE_BIN = 66, BINS = 67 };

void carry_bins(int64_t bins[BINS]);
double round_bins(const int64_t bins[BINS]);

/* ---- Text ---- */
int accepts_lines(const uint8_t *table, const uint8_t *text, size_t length);

/* ---- Sweeps ---- */
enum { AXPY, SCALE, TIMES, PRODUCT, DOT, EXACT_DOT, CODES };

typedef struct {
    double *data;
    int64_t mask; /* 0 for a scratch tile, which is the same memory at every row */
    int fetched;  /* this use is its pass's first, and asks for later tiles ahead of time */
} Operand;

typedef struct {
    int code;
    Operand z, x, y;
    const double *scalar;
    double sign;
    void *sum;        /* a double for DOT, bins for EXACT_DOT */
    double *lanes;    /* the running sums of a DOT: SLICE for each column of each chunk */
    double *ring;     /* of a PRODUCT with a triangle: what earlier nodes have added to the next ones */
    int64_t ring_row; /* the row for which the ring is ready */
} Op;

/* A thread begins its product in the middle of the triangle, and yet sums each row from left to right. */
static inline void prepare_ring(Op *op, const Triangle *t, int64_t row, int width)
{
    if (op->ring_row != row) start_ring_at(t, row, op->y.data, op->ring, width);
    op->ring_row = row + TILE < t->first_rows[t->nodes] ? row + TILE : 0;
}

/* A task is tile * STAGES + stage, or negative for none. ../layout.py says what each stage runs. */
enum { LEAD, TRAIL, EARLY, LATE, STAGES };
typedef void RunTasks(Op *ops, int lead, int count, const Matrix *matrix, const int32_t *tasks,
                      int64_t task_count);

/* On panels of `width` columns. Each column has its own scalars and sums, and is written only if it is `active`. */
typedef void RunPanelTasks(Op *ops, int lead, int count, const Matrix *matrix, const int32_t *tasks,
                           int64_t task_count, const int64_t *active, int width);

RunTasks run_tasks_generic, run_tasks_avx2, run_tasks_avx512;
RunPanelTasks run_panel_tasks_generic, run_panel_tasks_avx2, run_panel_tasks_avx512;

#endif
