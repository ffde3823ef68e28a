/* Python's view of blocks.c and products.c. ../block_loops.py sizes every array that comes here. */
#include "module.h"

static PyObject *fill(PyObject *self, PyObject *args)
{
    Blocks left, second, third = {0}, result;
    int row;
    long long room;
    if (!PyArg_ParseTuple(args, "O&iLO&O&|O&", block_rows, &result, &row, &room, block_rows, &left, block_rows, &second,
                          block_rows, &third))
        return NULL;
    WITHOUT_GIL(row = third.starts ? fill_product(&left, &second, &third, &result, row, room)
                                   : fill_product(&left, NULL, &second, &result, row, room));
    return row < 0 ? PyErr_NoMemory() : PyLong_FromLong(row);
}

static PyObject *transpose(PyObject *self, PyObject *args)
{
    Blocks matrix, result;
    int32_t first;
    if (!PyArg_ParseTuple(args, "O&iO&", block_rows, &matrix, &first, block_rows, &result)) return NULL;
    long long before;
    WITHOUT_GIL(before = fill_transpose(&matrix, first, &result));
    return PyLong_FromLongLong(before);
}

static PyObject *add(PyObject *self, PyObject *args)
{
    Blocks a, b, result;
    if (!PyArg_ParseTuple(args, "O&O&O&", block_rows, &a, block_rows, &b, block_rows, &result)) return NULL;
    WITHOUT_GIL(fill_sum(&a, &b, &result));
    Py_RETURN_NONE;
}

static PyObject *group(PyObject *self, PyObject *args)
{
    Blocks single, result;
    int32_t *nodes, *components;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", block_rows, &single, address, &nodes, address, &components, block_rows, &result))
        return NULL;
    int failed;
    WITHOUT_GIL(failed = fill_groups(&single, nodes, components, &result));
    return none_unless_out_of_memory(failed);
}

static PyObject *single_columns(PyObject *self, PyObject *args)
{
    Blocks matrix;
    float *singles;
    int is_exact;
    if (!PyArg_ParseTuple(args, "O&O&", block_rows, &matrix, address, &singles)) return NULL;
    WITHOUT_GIL(is_exact = fill_single_columns(&matrix, singles));
    return PyBool_FromLong(is_exact);
}

static PyObject *weighted_sums(PyObject *args, void (*loop)(const Blocks *, const double *, double *))
{
    Blocks matrix;
    double *weights, *sums;
    if (!PyArg_ParseTuple(args, "O&O&O&", block_rows, &matrix, address, &weights, address, &sums)) return NULL;
    WITHOUT_GIL(loop(&matrix, weights, sums));
    Py_RETURN_NONE;
}

static PyObject *absolute_sums(PyObject *self, PyObject *args) { return weighted_sums(args, sum_absolute); }
static PyObject *square_sums(PyObject *self, PyObject *args) { return weighted_sums(args, sum_squares); }

static PyObject *diagonal(PyObject *self, PyObject *args)
{
    Blocks matrix;
    int32_t first;
    double *result;
    if (!PyArg_ParseTuple(args, "O&iO&", block_rows, &matrix, &first, address, &result)) return NULL;
    WITHOUT_GIL(copy_diagonal(&matrix, first, result));
    Py_RETURN_NONE;
}

static PyObject *upper_half(PyObject *self, PyObject *args)
{
    Blocks matrix, half;
    int32_t first;
    if (!PyArg_ParseTuple(args, "O&iO&", block_rows, &matrix, &first, block_rows, &half)) return NULL;
    WITHOUT_GIL(fill_upper_half(&matrix, first, &half));
    Py_RETURN_NONE;
}

static PyObject *gather(PyObject *self, PyObject *args)
{
    double *values, *result;
    int32_t *positions;
    long long count;
    if (!PyArg_ParseTuple(args, "O&O&LO&", address, &values, address, &positions, &count, address, &result)) return NULL;
    WITHOUT_GIL(gather_values(values, positions, count, result));
    Py_RETURN_NONE;
}

static PyObject *conjugate_bases(PyObject *self, PyObject *args)
{
    double *matrices, *bases, null_energy;
    long long count, n;
    if (!PyArg_ParseTuple(args, "O&LLdO&", address, &matrices, &count, &n, &null_energy, address, &bases)) return NULL;
    WITHOUT_GIL(fill_conjugate_bases(matrices, count, n, null_energy, bases));
    Py_RETURN_NONE;
}

PyMethodDef block_functions[] = {
    {"fill_product", fill, METH_VARARGS, NULL},
    {"fill_transpose", transpose, METH_VARARGS, NULL},
    {"fill_sum", add, METH_VARARGS, NULL},
    {"fill_groups", group, METH_VARARGS, NULL},
    {"single_columns", single_columns, METH_VARARGS, NULL},
    {"absolute_sums", absolute_sums, METH_VARARGS, NULL},
    {"square_sums", square_sums, METH_VARARGS, NULL},
    {"diagonal", diagonal, METH_VARARGS, NULL},
    {"upper_half", upper_half, METH_VARARGS, NULL},
    {"gather", gather, METH_VARARGS, NULL},
    {"conjugate_bases", conjugate_bases, METH_VARARGS, NULL},
    {0},
};
