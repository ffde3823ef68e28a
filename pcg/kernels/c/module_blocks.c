/* Python's view of blocks.c. ../block_loops.py sizes every array that comes here. */
#include "module.h"

#include "blocks.h"

static int block_rows(PyObject *parts, void *result)
{
    Blocks *b = result;
    return PyArg_ParseTuple(parts, "iiiiO&O&O&", &b->height, &b->width, &b->tall, &b->wide, address, &b->starts, address,
                            &b->columns, address, &b->values);
}

static PyObject *count(PyObject *self, PyObject *args)
{
    Blocks left, right;
    long long most;
    int32_t *starts;
    if (!PyArg_ParseTuple(args, "O&O&LO&", block_rows, &left, block_rows, &right, &most, address, &starts)) return NULL;
    int fits = count_product(&left, &right, most, starts);
    return fits < 0 ? PyErr_NoMemory() : PyBool_FromLong(fits);
}

static PyObject *fill(PyObject *self, PyObject *args)
{
    Blocks left, right, result;
    int ordered;
    if (!PyArg_ParseTuple(args, "O&O&pO&", block_rows, &left, block_rows, &right, &ordered, block_rows, &result)) return NULL;
    if (fill_product(&left, &right, ordered, &result)) return PyErr_NoMemory();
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
    int32_t first, *places;
    if (!PyArg_ParseTuple(args, "O&O&iddO&O&", block_rows, &matrix, address, &scales, &first, &share, &least, block_rows,
                          &graph, address, &places))
        return NULL;
    keep_strong(&matrix, scales, first, share, least, &graph, places);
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
    {"count_product", count, METH_VARARGS, NULL},
    {"fill_product", fill, METH_VARARGS, NULL},
    {"absolute_sums", absolute_sums, METH_VARARGS, NULL},
    {"strong_part", strong_part, METH_VARARGS, NULL},
    {"largest_nearby", largest_nearby, METH_VARARGS, NULL},
    {"strongest_labels", strongest_labels, METH_VARARGS, NULL},
    {0},
};
