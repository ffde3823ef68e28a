/* Python's view of coarsening.c. ../coarsening_loops.py sizes every array that comes here. */
#include "module.h"

#include "coarsening.h"

static PyObject *scaled_blocks(PyObject *self, PyObject *args)
{
    Blocks matrix;
    double *factors, *sums, *couplings;
    int32_t first;
    if (!PyArg_ParseTuple(args, "O&O&iO&O&", block_rows, &matrix, address, &factors, &first, address, &sums, address,
                          &couplings))
        return NULL;
    WITHOUT_GIL(measure_scaled_blocks(&matrix, factors, first, sums, couplings));
    Py_RETURN_NONE;
}

static PyObject *weighted(PyObject *self, PyObject *args)
{
    Blocks matrix;
    double *left, *right, *couplings;
    int count;
    if (!PyArg_ParseTuple(args, "O&O&O&iO&", block_rows, &matrix, address, &left, address, &right, &count, address, &couplings))
        return NULL;
    WITHOUT_GIL(weigh_blocks(&matrix, left, right, count, couplings));
    Py_RETURN_NONE;
}

static PyObject *limits(PyObject *self, PyObject *args)
{
    Blocks couplings;
    double share, *floors, *result;
    if (!PyArg_ParseTuple(args, "O&dO&O&", block_rows, &couplings, &share, address, &floors, address, &result)) return NULL;
    WITHOUT_GIL(find_limits(&couplings, share, floors, result));
    Py_RETURN_NONE;
}

static PyObject *strong_part(PyObject *self, PyObject *args)
{
    Blocks couplings, graph;
    int32_t first;
    double *limits;
    int rule;
    if (!PyArg_ParseTuple(args, "O&iO&iO&", block_rows, &couplings, &first, address, &limits, &rule, block_rows, &graph))
        return NULL;
    WITHOUT_GIL(keep_strong(&couplings, first, limits, rule, &graph));
    Py_RETURN_NONE;
}

static PyObject *filtered(PyObject *self, PyObject *args)
{
    Blocks couplings, result;
    int32_t first;
    double *limits;
    if (!PyArg_ParseTuple(args, "O&iO&O&", block_rows, &couplings, &first, address, &limits, block_rows, &result)) return NULL;
    WITHOUT_GIL(fill_filtered(&couplings, first, limits, &result));
    Py_RETURN_NONE;
}

/* The arguments of a pass over some rows of a graph. */
typedef struct {
    Blocks graph;
    uint64_t *read, *written;
    int32_t *rows;
    long long count;
} Pass;

static int parse_pass(PyObject *args, Pass *pass)
{
    return PyArg_ParseTuple(args, "O&O&O&LO&", block_rows, &pass->graph, address, &pass->read, address, &pass->rows,
                            &pass->count, address, &pass->written);
}

static PyObject *largest_nearby(PyObject *self, PyObject *args)
{
    Pass p;
    if (!parse_pass(args, &p)) return NULL;
    WITHOUT_GIL(find_largest_nearby(&p.graph, p.read, p.rows, p.count, p.written));
    Py_RETURN_NONE;
}

static PyObject *pass_on(PyObject *self, PyObject *args)
{
    Pass p;
    if (!parse_pass(args, &p)) return NULL;
    WITHOUT_GIL(p.count = pass_keys_on(&p.graph, p.read, p.rows, p.count, p.written));
    return PyLong_FromLongLong(p.count);
}

static PyObject *settle(PyObject *self, PyObject *args)
{
    Pass p;
    if (!parse_pass(args, &p)) return NULL;
    WITHOUT_GIL(p.count = settle_roots(&p.graph, p.read, p.rows, p.count, p.written));
    return PyLong_FromLongLong(p.count);
}

static PyObject *strongest_labels(PyObject *self, PyObject *args)
{
    Blocks couplings;
    double *limits;
    uint64_t *labels, *result;
    int32_t *rows;
    long long count;
    if (!PyArg_ParseTuple(args, "O&O&O&O&LO&", block_rows, &couplings, address, &limits, address, &labels, address, &rows,
                          &count, address, &result))
        return NULL;
    WITHOUT_GIL(find_strongest_labels(&couplings, limits, labels, rows, count, result));
    Py_RETURN_NONE;
}

static PyObject *smoothed_entries(PyObject *self, PyObject *args)
{
    Blocks couplings, result;
    int32_t first, *targets;
    double *limits, *diagonal, damping;
    if (!PyArg_ParseTuple(args, "O&iO&O&dO&O&", block_rows, &couplings, &first, address, &limits, address, &targets, &damping,
                          address, &diagonal, block_rows, &result))
        return NULL;
    int failed;
    WITHOUT_GIL(failed = fill_smoothed_entries(&couplings, first, limits, targets, diagonal, damping, &result));
    return none_unless_out_of_memory(failed);
}

static PyObject *smoothed_blocks(PyObject *self, PyObject *args)
{
    Blocks matrix, result;
    int32_t first, *targets;
    uint8_t *is_strong;
    double *vectors, *weights, *bases;
    if (!PyArg_ParseTuple(args, "O&iO&O&O&O&O&O&", block_rows, &matrix, &first, address, &targets, address, &vectors, address,
                          &bases, address, &is_strong, address, &weights, block_rows, &result))
        return NULL;
    int failed;
    WITHOUT_GIL(failed = fill_smoothed_blocks(&matrix, first, targets, is_strong, vectors, weights, bases, &result));
    return none_unless_out_of_memory(failed);
}

static PyObject *orthonormalize(PyObject *self, PyObject *args)
{
    Blocks aggregates;
    double dependent, *triangles, *inverses;
    if (!PyArg_ParseTuple(args, "O&dO&O&", block_rows, &aggregates, &dependent, address, &triangles, address, &inverses))
        return NULL;
    WITHOUT_GIL(orthonormalize_members(&aggregates, dependent, triangles, inverses));
    Py_RETURN_NONE;
}

static PyObject *direct_weights(PyObject *self, PyObject *args)
{
    Blocks filtered, result;
    int32_t first, *targets;
    double *totals, *shares;
    if (!PyArg_ParseTuple(args, "O&iO&O&O&O&", block_rows, &filtered, &first, address, &targets, address, &totals, address,
                          &shares, block_rows, &result))
        return NULL;
    WITHOUT_GIL(fill_direct_weights(&filtered, first, targets, &result, totals, shares));
    Py_RETURN_NONE;
}

static PyObject *fine_weights(PyObject *self, PyObject *args)
{
    Blocks filtered, result;
    int32_t first;
    uint8_t *is_coarse;
    double *shares, *totals;
    if (!PyArg_ParseTuple(args, "O&iO&O&O&O&", block_rows, &filtered, &first, address, &is_coarse, address, &shares, address,
                          &totals, block_rows, &result))
        return NULL;
    WITHOUT_GIL(fill_fine_weights(&filtered, first, is_coarse, &result, totals, shares));
    Py_RETURN_NONE;
}

static PyObject *truncate_rows(PyObject *self, PyObject *args)
{
    Blocks matrix;
    int most;
    int32_t *new_starts;
    if (!PyArg_ParseTuple(args, "O&iO&", block_rows, &matrix, &most, address, &new_starts)) return NULL;
    WITHOUT_GIL(keep_largest(&matrix, most, new_starts));
    Py_RETURN_NONE;
}

PyMethodDef coarsening_functions[] = {
    {"scaled_blocks", scaled_blocks, METH_VARARGS, NULL},
    {"weighted", weighted, METH_VARARGS, NULL},
    {"limits", limits, METH_VARARGS, NULL},
    {"strong_part", strong_part, METH_VARARGS, NULL},
    {"filtered", filtered, METH_VARARGS, NULL},
    {"largest_nearby", largest_nearby, METH_VARARGS, NULL},
    {"pass_keys_on", pass_on, METH_VARARGS, NULL},
    {"settle_roots", settle, METH_VARARGS, NULL},
    {"strongest_labels", strongest_labels, METH_VARARGS, NULL},
    {"smoothed_entries", smoothed_entries, METH_VARARGS, NULL},
    {"smoothed_blocks", smoothed_blocks, METH_VARARGS, NULL},
    {"orthonormalize", orthonormalize, METH_VARARGS, NULL},
    {"direct_weights", direct_weights, METH_VARARGS, NULL},
    {"fine_weights", fine_weights, METH_VARARGS, NULL},
    {"keep_largest", truncate_rows, METH_VARARGS, NULL},
    {0},
};
