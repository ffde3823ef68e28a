/* multiply_by_blocks for nodes of three and of six, with vectors of four doubles. */

/* Three lanes of each vector count. The fourth holds whatever follows in memory, and reaches no result. */
INLINE void multiply_by_triples(const Triangle t, int32_t first, int32_t last, const double *x, double *y, double *ring,
                                int fetched)
{
    const int32_t mask = t.ring - 1;
    for (int64_t node = first, k = t.starts[first]; node < last; node++) {
        int32_t row = t.first_rows[node];
        const double *block = t.values + 9 * k++;
        double x0 = x[row], x1 = x[row + 1], x2 = x[row + 2], *sums = ring + 4 * (node & mask);
        vec4 sum = AT4(sums) + AT4(block) * x0 + AT4(block + 3) * x1 + AT4(block + 6) * x2;
        AT4(sums) = (vec4){0};
        for (int64_t end = t.starts[node + 1]; k < end; k++) {
            block = t.values + 9 * k;
            uint32_t other = t.neighbours[k];
            if (fetched) __builtin_prefetch(block + TRIANGLE_VALUES_AHEAD);
            vec4 top = AT4(block), middle = AT4(block + 3), bottom = AT4(block + 6), from = AT4(x + t.first_rows[other]);
            /* The nine terms by rows, then by columns. Loading the columns one by one was a quarter slower. */
            vec4 a = top * from, b = middle * from, c = bottom * from;
            vec4 even = SHUFFLE(a, b, 0, 4, 2, 6), odd = SHUFFLE(a, b, 1, 5, 3, 7), c_odd = SHUFFLE(c, c, 1, 1, 3, 3);
            sum = sum + SHUFFLE(even, c, 0, 1, 4, 5) + SHUFFLE(odd, c_odd, 0, 1, 4, 5) + SHUFFLE(even, c, 2, 3, 6, 7);
            sums = ring + 4 * (other & mask);
            AT4(sums) = AT4(sums) + top * x0 + middle * x1 + bottom * x2;
        }
        y[row] = sum[0];
        if (row + 1 < t.first_rows[node + 1]) y[row + 1] = sum[1];
        if (row + 2 < t.first_rows[node + 1]) y[row + 2] = sum[2];
    }
}

/* The sums of a node of six. */
typedef struct {
    vec4 head;
    vec2 tail;
} Six;

INLINE Six add_mirrored_six(Six sum, const double *block, const double *x)
{
    for (int i = 0; i < 6; i++) {
        sum.head += AT4(block + place_in_block(6, i, 0)) * x[i];
        sum.tail += AT2(block + place_in_block(6, i, 4)) * x[i];
    }
    return sum;
}

/* The terms are formed by rows. Shuffles then gather the even and the odd columns of two rows each. */
INLINE Six add_six(Six sum, const double *block, const double *x)
{
    vec4 even[3], odd[3], right[3], x_right = {x[4], x[5], x[4], x[5]};
    for (int pair = 0; pair < 3; pair++) {
        vec4 upper = AT4(block + 8 * pair) * AT4(x), lower = AT4(block + 8 * pair + 4) * AT4(x);
        even[pair] = SHUFFLE(upper, lower, 0, 4, 2, 6);
        odd[pair] = SHUFFLE(upper, lower, 1, 5, 3, 7);
        right[pair] = AT4(block + place_in_block(6, 2 * pair, 4)) * x_right;
    }
    vec4 rows_0_2 = SHUFFLE(right[0], right[1], 0, 1, 4, 5), rows_1_3 = SHUFFLE(right[0], right[1], 2, 3, 6, 7);
    sum.head = sum.head + SHUFFLE(even[0], even[1], 0, 1, 4, 5) + SHUFFLE(odd[0], odd[1], 0, 1, 4, 5) +
               SHUFFLE(even[0], even[1], 2, 3, 6, 7) + SHUFFLE(odd[0], odd[1], 2, 3, 6, 7) +
               SHUFFLE(rows_0_2, rows_1_3, 0, 4, 2, 6) + SHUFFLE(rows_0_2, rows_1_3, 1, 5, 3, 7);
    sum.tail = sum.tail + (vec2){even[2][0], even[2][1]} + (vec2){odd[2][0], odd[2][1]} +
               (vec2){even[2][2], even[2][3]} + (vec2){odd[2][2], odd[2][3]} + (vec2){right[2][0], right[2][2]} +
               (vec2){right[2][1], right[2][3]};
    return sum;
}

INLINE void multiply_by_sixes(const Triangle t, int32_t first, int32_t last, const double *x, double *y, double *ring,
                              int fetched)
{
    const int32_t mask = t.ring - 1;
    for (int64_t node = first, k = t.starts[first]; node < last; node++) {
        int32_t row = t.first_rows[node];
        double own[6], *sums = ring + 8 * (node & mask);
        for (int i = 0; i < 6; i++) own[i] = x[row + i];
        Six sum = add_mirrored_six((Six){AT4(sums), AT2(sums + 4)}, t.values + 36 * k++, own);
        memset(sums, 0, 6 * sizeof *sums);
        for (int64_t end = t.starts[node + 1]; k < end; k++) {
            const double *block = t.values + 36 * k;
            uint32_t other = t.neighbours[k];
            for (int i = 0; fetched && i < 36; i += SLICE) __builtin_prefetch(block + TRIANGLE_VALUES_AHEAD + i);
            sums = ring + 8 * (other & mask);
            Six passed_on = add_mirrored_six((Six){AT4(sums), AT2(sums + 4)}, block, own);
            sum = add_six(sum, block, x + t.first_rows[other]);
            AT4(sums) = passed_on.head;
            AT2(sums + 4) = passed_on.tail;
        }
        for (int i = 0; i < 6; i++)
            if (row + i < t.first_rows[node + 1]) y[row + i] = i < 4 ? sum.head[i] : sum.tail[i - 4];
    }
}
