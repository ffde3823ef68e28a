/* Python's view of graphs.c. ../graph_loops.py sizes every array that comes here. */
#include "module.h"
#include "graphs.h"

static PyObject *cuthill_mckee(PyObject *self, PyObject *args)
{
    Blocks graph;
    int32_t *seeds, *order, *firsts, parts;
    uint8_t *is_seen;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&", block_rows, &graph, address, &seeds, address, &is_seen, address, &order, address,
                          &firsts))
        return NULL;
    WITHOUT_GIL(parts = fill_cuthill_mckee(&graph, seeds, is_seen, order, firsts));
    return PyLong_FromLong(parts);
}

static PyObject *sorted_rows(PyObject *self, PyObject *args)
{
    Blocks matrix, result;
    int32_t *rows;
    if (!PyArg_ParseTuple(args, "O&O&O&", block_rows, &matrix, address, &rows, block_rows, &result)) return NULL;
    int failed;
    WITHOUT_GIL(failed = fill_sorted_rows(&matrix, rows, &result));
    return none_unless_out_of_memory(failed);
}

static PyObject *visit_levels(PyObject *self, PyObject *args)
{
    Blocks graph;
    int32_t start, *order, *ends;
    uint8_t *is_open;
    if (!PyArg_ParseTuple(args, "O&iO&O&O&", block_rows, &graph, &start, address, &is_open, address, &order, address, &ends))
        return NULL;
    return PyLong_FromLong(fill_level_sets(&graph, start, is_open, order, ends));
}

static PyObject *count_columns(PyObject *self, PyObject *args)
{
    Blocks graph;
    int32_t *order, *ranks, *parents, *seen_in, *lengths;
    long long most;
    if (!PyArg_ParseTuple(args, "O&O&O&LO&O&O&", block_rows, &graph, address, &order, address, &ranks, &most, address,
                          &parents, address, &seen_in, address, &lengths))
        return NULL;
    fill_column_lengths(&graph, order, ranks, most, parents, seen_in, lengths);
    Py_RETURN_NONE;
}

PyMethodDef graph_functions[] = {
    {"cuthill_mckee", cuthill_mckee, METH_VARARGS, NULL},
    {"sorted_rows", sorted_rows, METH_VARARGS, NULL},
    {"visit_levels", visit_levels, METH_VARARGS, NULL},
    {"count_columns", count_columns, METH_VARARGS, NULL},
    {0},
};
