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

void join_linked(const Csr *csr, double threshold, int32_t *parents, int32_t places)
{
    for (int64_t row = 0; row < csr->rows; row++) {
        int32_t own = row + csr->first, root = root_of(parents, own);
        for (int64_t k = csr->starts[row], end = csr->starts[row + 1]; k < end; k++) {
            int32_t column = csr->columns[k];
            /* A later row of this rank has the same link. */
            if (column >= own && column < csr->first + csr->rows) continue;
            if (parents[column] == root || !(fabs(csr->values[k]) >= threshold)) continue;
            int32_t other = root_of(parents, column);
            int32_t lower = other < root ? other : root;
            parents[other] = parents[root] = lower;
            root = lower;
        }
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
