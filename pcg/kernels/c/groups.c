/* The passes that find groups of strongly linked rows. ../groups.py has their NumPy fallback. */
#include <math.h>

#include "kernels.h"

static inline int32_t root_of(int32_t *parents, int32_t place)
{
    while (parents[place] != place) {
        parents[place] = parents[parents[place]];
        place = parents[place];
    }
    return place;
}

/* Returns the root of both, given that of one. */
static inline int32_t joined(int32_t *parents, int32_t root, int32_t place)
{
    int32_t other = root_of(parents, place), lower = other < root ? other : root;
    parents[other] = parents[root] = lower;
    return lower;
}

/* A row's columns are sorted. Those of this rank's later rows are skipped, since these have the same links. */
void join_linked(const Csr *csr, double threshold, int32_t *restrict parents, int32_t places)
{
    const int32_t *columns = csr->columns;
    const double *values = csr->values;
    for (int64_t row = 0; row < csr->rows; row++) {
        int32_t own = row + csr->first, root = root_of(parents, own);
        int64_t start = csr->starts[row], end = csr->starts[row + 1];
        for (int64_t k = start; k < end && columns[k] < own; k++)
            if (parents[columns[k]] != root && fabs(values[k]) >= threshold) root = joined(parents, root, columns[k]);
        for (int64_t k = end - 1; k >= start && columns[k] >= csr->first + csr->rows; k--)
            if (fabs(values[k]) >= threshold) root = joined(parents, root, columns[k]);
    }
    /* No parent comes after its child, so one pass brings every place to its root. */
    for (int32_t place = 0; place < places; place++) parents[place] = parents[parents[place]];
}

void split_sums(const Csr *csr, const int64_t *labels, double *inside, double *outside)
{
    for (int64_t row = 0; row < csr->rows; row++) {
        int64_t label = labels[row + csr->first];
        double in = 0, out = 0;
        for (int64_t k = csr->starts[row], end = csr->starts[row + 1]; k < end; k++) {
            if (labels[csr->columns[k]] == label) in += csr->values[k];
            else out += fabs(csr->values[k]);
        }
        inside[row] = in;
        outside[row] = out;
    }
}
