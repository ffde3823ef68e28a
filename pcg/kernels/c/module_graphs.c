/* Python's view of graphs.c. ../graph_loops.py sizes every array that comes here. */
#include "module.h"
#include "graphs.h"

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
    {"visit_levels", visit_levels, METH_VARARGS, NULL},
    {"count_columns", count_columns, METH_VARARGS, NULL},
    {0},
};
