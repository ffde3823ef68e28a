/* Python's view of blocks.c. ../block_loops.py sizes every array that comes here. */
#include "module.h"

#include "blocks.h"

static int block_rows(PyObject *parts, void *result)
{
    Blocks *b = result;
    return PyArg_ParseTuple(parts, "iiiiO&O&O&", &b->height, &b->width, &b->tall, &b->wide, address, &b->starts, address,
                            &b->columns, address, &b->values);
}

static PyObject *fill(PyObject *self, PyObject *args)
{
    Blocks left, right, result;
    int ordered, row;
    long long room;
    if (!PyArg_ParseTuple(args, "O&O&pO&iL", block_rows, &left, block_rows, &right, &ordered, block_rows, &result, &row, &room))
        return NULL;
    row = fill_product(&left, &right, ordered, &result, row, room);
    return row < 0 ? PyErr_NoMemory() : PyLong_FromLong(row);
}

static PyObject *refill(PyObject *self, PyObject *args)
{
    Blocks left, right, result;
    if (!PyArg_ParseTuple(args, "O&O&O&", block_rows, &left, block_rows, &right, block_rows, &result)) return NULL;
    if (refill_product(&left, &right, &result)) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *add(PyObject *self, PyObject *args)
{
    Blocks a, b, result;
    if (!PyArg_ParseTuple(args, "O&O&O&", block_rows, &a, block_rows, &b, block_rows, &result)) return NULL;
    fill_sum(&a, &b, &result);
    Py_RETURN_NONE;
}

static PyObject *group(PyObject *self, PyObject *args)
{
    Blocks single, result;
    int32_t *nodes, *components;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", block_rows, &single, address, &nodes, address, &components, block_rows, &result))
        return NULL;
    if (fill_groups(&single, nodes, components, &result)) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *absolute_sums(PyObject *self, PyObject *args)
{
    Blocks matrix;
    double *weights, *sums;
    if (!PyArg_ParseTuple(args, "O&O&O&", block_rows, &matrix, address, &weights, address, &sums)) return NULL;
    sum_absolute(&matrix, weights, sums);
    Py_RETURN_NONE;
}

static PyObject *strong_part(PyObject *self, PyObject *args)
{
    Blocks matrix, graph;
    double *scales, share, least;
    int32_t first;
    if (!PyArg_ParseTuple(args, "O&O&iddO&", block_rows, &matrix, address, &scales, &first, &share, &least, block_rows,
                          &graph))
        return NULL;
    keep_strong(&matrix, scales, first, share, least, &graph);
    Py_RETURN_NONE;
}

static PyObject *filtered_jacobi(PyObject *self, PyObject *args)
{
    Blocks matrix, result;
    double *scales, *near_null, damping;
    int32_t first;
    if (!PyArg_ParseTuple(args, "O&O&O&O&id", block_rows, &matrix, block_rows, &result, address, &scales, address, &near_null,
                          &first, &damping))
        return NULL;
    fill_filtered_jacobi(&matrix, &result, scales, near_null, first, damping);
    Py_RETURN_NONE;
}

static PyObject *upper_half(PyObject *self, PyObject *args)
{
    Blocks matrix;
    int32_t first;
    if (!PyArg_ParseTuple(args, "O&i", block_rows, &matrix, &first)) return NULL;
    keep_upper_half(&matrix, first);
    Py_RETURN_NONE;
}

static PyObject *gather(PyObject *self, PyObject *args)
{
    double *values, *result;
    int32_t *positions;
    long long count;
    if (!PyArg_ParseTuple(args, "O&O&LO&", address, &values, address, &positions, &count, address, &result)) return NULL;
    gather_values(values, positions, count, result);
    Py_RETURN_NONE;
}

static PyObject *conjugate_basis(PyObject *self, PyObject *args)
{
    double *matrix, *basis, null_energy;
    long long n;
    if (!PyArg_ParseTuple(args, "O&LdO&", address, &matrix, &n, &null_energy, address, &basis)) return NULL;
    fill_conjugate_basis(matrix, n, null_energy, basis);
    Py_RETURN_NONE;
}

static PyObject *largest_nearby(PyObject *self, PyObject *args)
{
    Blocks graph;
    uint64_t *keys, *largest;
    int64_t *rows;
    long long count;
    if (!PyArg_ParseTuple(args, "O&O&O&LO&", block_rows, &graph, address, &keys, address, &rows, &count, address, &largest))
        return NULL;
    find_largest_nearby(&graph, keys, rows, count, largest);
    Py_RETURN_NONE;
}

static PyObject *strongest_labels(PyObject *self, PyObject *args)
{
    Blocks graph;
    int64_t *labels, *result;
    if (!PyArg_ParseTuple(args, "O&O&O&", block_rows, &graph, address, &labels, address, &result)) return NULL;
    find_strongest_labels(&graph, labels, result);
    Py_RETURN_NONE;
}

PyMethodDef block_functions[] = {
    {"fill_product", fill, METH_VARARGS, NULL},
    {"refill_product", refill, METH_VARARGS, NULL},
    {"fill_sum", add, METH_VARARGS, NULL},
    {"fill_groups", group, METH_VARARGS, NULL},
    {"absolute_sums", absolute_sums, METH_VARARGS, NULL},
    {"strong_part", strong_part, METH_VARARGS, NULL},
    {"filtered_jacobi", filtered_jacobi, METH_VARARGS, NULL},
    {"upper_half", upper_half, METH_VARARGS, NULL},
    {"gather", gather, METH_VARARGS, NULL},
    {"conjugate_basis", conjugate_basis, METH_VARARGS, NULL},
    {"largest_nearby", largest_nearby, METH_VARARGS, NULL},
    {"strongest_labels", strongest_labels, METH_VARARGS, NULL},
    {0},
};
