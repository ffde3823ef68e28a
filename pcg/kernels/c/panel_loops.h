/* The sweep and the products on panels. A panel holds several vectors side by side, so one of its rows fills a
 * register, or a few. Each loop below is therefore the scalar loop of a single vector, and rounds as that one does. */

/* WIDTH neighbouring columns. The arrays that come with it start at the first of them. */
typedef struct {
    int64_t stride; /* the panel's width */
    ivec active;    /* all bits are set in the columns that may be written */
} Strip;

#define ROW(panel, row) AT((panel) + (int64_t)(row) * strip.stride)

/* A panel seldom stays in cache. Each loop asks for the next tile row by row, which keeps the memory busy all the time
 * and nearly halves a pass. */
INLINE void fetch_row(Strip strip, const double *panel, int64_t row) { __builtin_prefetch(&ROW(panel, row + TILE)); }

INLINE void put_row(Strip strip, double *z, int64_t row, vec value)
{
    fetch_row(strip, z, row);
    ROW(z, row) = (vec)(((ivec)value & strip.active) | ((ivec)ROW(z, row) & ~strip.active));
}

/* ---- Products. x and y start at the rank's first row. ---- */

INLINE vec plain_term(Strip strip, const Csr csr, int64_t k, int64_t ahead, const double *x, int singles)
{
    __builtin_prefetch(&ROW(x, csr.columns[k + ahead]));
    return value_at(csr, k, singles) * ROW(x, csr.columns[k]);
}

INLINE void multiply_plain_strip(Strip strip, const Csr csr, int64_t first, const double *x, double *y, int singles)
{
    const int32_t *starts = csr.starts + first;
    int rows = csr.rows - first < TILE ? (int)(csr.rows - first) : TILE;
    int64_t ahead = starts[rows] <= csr.starts[csr.rows] - VALUES_AHEAD ? VALUES_AHEAD : 0;
    vec sums[TILE];
    for (int i = 0; i < TILE; i++) sums[i] = (vec){0}, fetch_row(strip, y, first + i);
    x -= csr.first * strip.stride;
    if (starts[rows] - starts[0] <= SHORT_TILE) {
        /* One loop for all rows, since the processor would mispredict the end of each. */
        uint8_t rows_ending[SHORT_TILE + 1] = {0};
        for (int i = 1; i <= rows; i++) rows_ending[starts[i] - starts[0]]++;
        for (int64_t k = starts[0], i = 0; k < starts[rows]; k++)
            sums[i += rows_ending[k - starts[0]]] += plain_term(strip, csr, k, ahead, x, singles);
    } else {
        for (int i = 0; i < rows; i++) {
            vec sum = {0};
            for (int64_t k = starts[i]; k < starts[i + 1]; k++) sum += plain_term(strip, csr, k, ahead, x, singles);
            sums[i] = sum;
        }
    }
    for (int i = 0; i < TILE; i++) put_row(strip, y, first + i, sums[i]);
}

INLINE void multiply_tall_strip(Strip strip, const Csr csr, int64_t first, const double *x, double *y, const int tall)
{
    int64_t node = first / tall, row = node * tall;
    for (x -= csr.first * strip.stride; node < csr.rows && row < first + TILE; node++) {
        vec sums[TALLEST] = {{0}};
        for (int64_t k = csr.starts[node], end = csr.starts[node + 1]; k < end; k++) {
            const float *floats = (const float *)csr.values + tall * k;
            __builtin_prefetch(floats + 4 * VALUES_AHEAD);
            for (int i = 0; i < tall; i++) sums[i] += (double)floats[i] * ROW(x, csr.columns[k]);
        }
        for (int i = 0; i < tall; i++, row++)
            if (first <= row && row < first + TILE) put_row(strip, y, row, sums[i]);
    }
    for (; row < first + TILE; row++) put_row(strip, y, row, (vec){0});
}

INLINE void add_entries(Strip strip, const Sliced *matrix, Slice slice, const double *x, vec sum[SLICE], int kind)
{
    const int32_t *entry = matrix->patterns + slice.pattern;
    const double *values = matrix->values + slice.values;
    for (int32_t left = slice.shape / KINDS; left; left--, entry += entry_words(kind)) {
        fetch_ahead(entry, values, kind);
        for (int term = 0; term < entry_terms(kind); term++)
            for (int i = 0; i < SLICE; i++) {
                int64_t column = column_in_entry(entry, kind, term, i);
                if (kind == DIAGONALS) fetch_row(strip, x, column);
                sum[i] += values[entry[1 + term] + i] * ROW(x, column);
            }
    }
}

/* With a `border`, it adds to what the triangle has left in y, as multiply_border does. */
INLINE void multiply_sliced_strip(Strip strip, const Sliced matrix, int64_t first, const double *x, double *y,
                                  const Triangle *border)
{
    for (int64_t row = first; row < first + TILE; row += SLICE) {
        Slice slice = matrix.slices[row / SLICE];
        const double *from = x + row * strip.stride;
        vec sum[SLICE];
        for (int i = 0; i < SLICE; i++) sum[i] = border && !is_restarted(border, row + i) ? ROW(y, row + i) : (vec){0};
        switch (slice.shape % KINDS) {
        case DIAGONALS: add_entries(strip, &matrix, slice, from, sum, DIAGONALS); break;
        case COLUMNS: add_entries(strip, &matrix, slice, from, sum, COLUMNS); break;
        case WINDOWS: add_entries(strip, &matrix, slice, from, sum, WINDOWS); break;
        default: add_entries(strip, &matrix, slice, from, sum, SCATTERED);
        }
        for (int i = 0; i < SLICE; i++) put_row(strip, y, row + i, sum[i]);
    }
}

/* triangle_loops.h explains the ring, which here is a panel with `size` rows for each node. */
INLINE void multiply_triangle_strip(Strip strip, const Triangle t, int64_t first, const double *x, double *y,
                                    double *ring, const int size)
{
    const int32_t mask = t.ring - 1, last = t.tile_nodes[first / TILE + 1];
#define EACH(i) _Pragma("GCC unroll 6") for (int i = 0; i < size; i++)
    for (int64_t node = t.tile_nodes[first / TILE], k = t.starts[node]; node < last; node++) {
        int64_t row = t.first_rows[node];
        const double *block = t.values + size * size * k++;
        double *sums = ring + (node & mask) * size * strip.stride;
        vec own[LARGEST_NODE], sum[LARGEST_NODE];
        EACH(i) own[i] = ROW(x, row + i), sum[i] = ROW(sums, i), ROW(sums, i) = (vec){0};
        EACH(i) EACH(j) sum[j] += block[place_in_block(size, i, j)] * own[i];
        for (int64_t end = t.starts[node + 1]; k < end; k++) {
            int64_t other = t.neighbours[k];
            const double *from = x + (size == 1 ? other : t.first_rows[other]) * strip.stride;
            block = t.values + size * size * k, sums = ring + (other & mask) * size * strip.stride;
            for (int i = 0; size > 1 && i < size * size; i += SLICE)
                __builtin_prefetch(block + TRIANGLE_VALUES_AHEAD + i);
            EACH(j) {
                fetch_row(strip, from, j);
                vec passed_on = ROW(sums, j), theirs = ROW(from, j);
                EACH(i) {
                    double value = block[place_in_block(size, i, j)];
                    passed_on += value * own[i], sum[i] += value * theirs;
                }
                ROW(sums, j) = passed_on;
            }
        }
        EACH(i) if (row + i < t.first_rows[node + 1]) put_row(strip, y, row + i, sum[i]);
    }
#undef EACH
    for (int64_t padding = t.first_rows[last]; padding < first + TILE; padding++) put_row(strip, y, padding, (vec){0});
}

INLINE void multiply_strip(Strip strip, const Matrix *matrix, int stage, int64_t row, const double *x, double *y,
                           double *ring)
{
    const Triangle t = matrix->triangle;
    if (stage == LATE) multiply_sliced_strip(strip, matrix->sliced, row, x, y, &t);
    else if (t.size == 1) multiply_triangle_strip(strip, t, row, x, y, ring, 1);
    else if (t.size == 2) multiply_triangle_strip(strip, t, row, x, y, ring, 2);
    else if (t.size == 3) multiply_triangle_strip(strip, t, row, x, y, ring, 3);
    else if (t.size) multiply_triangle_strip(strip, t, row, x, y, ring, 6);
    else if (matrix->tall == 3) multiply_tall_strip(strip, matrix->plain, row, x, y, 3);
    else if (matrix->tall == 6) multiply_tall_strip(strip, matrix->plain, row, x, y, 6);
    else if (matrix->tall > 1) multiply_tall_strip(strip, matrix->plain, row, x, y, matrix->tall);
    else if (matrix->has_singles) multiply_plain_strip(strip, matrix->plain, row, x, y, 1);
    else if (matrix->plain.starts) multiply_plain_strip(strip, matrix->plain, row, x, y, 0);
    else multiply_sliced_strip(strip, matrix->sliced, row, x, y, NULL);
}

/* ---- Sweeps. Here x, y and z start at the tile's first row. ---- */

/* `lanes` is a panel of SLICE rows, which sums in the order of add_products. */
INLINE void add_strip_products(Strip strip, const double *x, const double *y, double *lanes)
{
#define PAIR(i) (ROW(x, i) * ROW(y, i) + ROW(x, i + SLICE) * ROW(y, i + SLICE))
    for (int i = 0; i < SLICE; i++)
        ROW(lanes, i) += (PAIR(i) + PAIR(i + 2 * SLICE)) + (PAIR(i + 4 * SLICE) + PAIR(i + 6 * SLICE));
#undef PAIR
}

INLINE void add_strip_products_exactly(Strip strip, const double *x, const double *y, int64_t *bins)
{
    for (int column = 0; column < WIDTH; column++) {
        if (!strip.active[column]) continue;
        double left[TILE], right[TILE];
        for (int i = 0; i < TILE; i++) left[i] = x[i * strip.stride + column], right[i] = y[i * strip.stride + column];
        add_products_exactly((vec *)left, (vec *)right, bins + column * BINS);
    }
}

INLINE double *strip_of(Strip strip, Operand operand, int64_t row, int column)
{
    return operand.data + (row & operand.mask) * strip.stride + column;
}

INLINE void run_op_on_strip(Strip strip, int column, Op *op, const Matrix *matrix, int stage, int64_t row)
{
    double *z = strip_of(strip, op->z, row, column);
    const double *x = strip_of(strip, op->x, row, column), *y = strip_of(strip, op->y, row, column);
    vec scalar = op->sign * AT(op->scalar + column);

    switch (op->code) {
    case AXPY:
        for (int i = 0; i < TILE; i++) {
            fetch_row(strip, x, i), fetch_row(strip, y, i);
            put_row(strip, z, i, ROW(x, i) + scalar * ROW(y, i));
        }
        break;
    case SCALE:
        for (int i = 0; i < TILE; i++) fetch_row(strip, y, i), put_row(strip, z, i, scalar * ROW(y, i));
        break;
    case TIMES:
        /* The factors are one vector, which serves all columns. */
        x = (const double *)tile_of(op->x, row);
        for (int i = 0; i < TILE; i++) fetch_row(strip, y, i), put_row(strip, z, i, x[i] * ROW(y, i));
        break;
    case PRODUCT:
        multiply_strip(strip, matrix, stage, row, op->y.data + column, op->z.data + column,
                       op->ring ? op->ring + column : NULL);
        break;
    case DOT: add_strip_products(strip, x, y, op->lanes + (uint64_t)row / CHUNK * SLICE * strip.stride + column); break;
    default: add_strip_products_exactly(strip, x, y, (int64_t *)op->sum + column * BINS);
    }
}

INLINE void run_panel_tasks(Op *ops, int lead, int count, const Matrix *matrix, const int32_t *tasks,
                            int64_t task_count, const int64_t *active, int width)
{
    for (int64_t i = 0; i < task_count; i++) {
        if (tasks[i] < 0) continue;
        int stage = (uint32_t)tasks[i] % STAGES;
        int64_t row = (int64_t)((uint32_t)tasks[i] / STAGES) * TILE;
        Op *first = ops + (stage == LEAD ? 0 : lead), *end = ops + (stage == LEAD ? lead : count);
        for (Op *op = first; op < end && stage != LATE; op++)
            if (op->ring) prepare_ring(op, &matrix->triangle, row, width);
        for (int column = 0; column < width; column += WIDTH) {
            Strip strip = {width, *(const ivec *)(active + column)};
            int64_t is_used = 0;
            for (int lane = 0; lane < WIDTH; lane++) is_used |= active[column + lane];
            if (!is_used) continue;
            for (Op *op = first; op < end; op++)
                if (stage != EARLY || op->code == PRODUCT) run_op_on_strip(strip, column, op, matrix, stage, row);
        }
    }
}

/* With a constant width, a row's address needs no multiplication. */
TARGET void RUN_PANEL_TASKS(Op *ops, int lead, int count, const Matrix *matrix, const int32_t *tasks,
                            int64_t task_count, const int64_t *active, int width)
{
    if (WIDTH <= 4 && width == 4) run_panel_tasks(ops, lead, count, matrix, tasks, task_count, active, 4);
    else run_panel_tasks(ops, lead, count, matrix, tasks, task_count, active, 8);
}
