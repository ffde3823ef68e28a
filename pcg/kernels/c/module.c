/* Python's view of the leaf loops. Private: the Python files one folder up size every array that comes here. */
#include "module.h"

static PyObject *supports(PyObject *self, PyObject *name)
{
    const char *text = PyUnicode_AsUTF8(name);
    return text ? PyBool_FromLong(loops_for(text) != NULL) : NULL;
}

static PyObject *regularity(PyObject *self, PyObject *rows)
{
    Csr csr;
    return csr_rows(rows, &csr) ? PyFloat_FromDouble(regular_share(&csr)) : NULL;
}

static PyObject *plan(PyObject *self, PyObject *args)
{
    Csr csr;
    double cost[KINDS];
    Slice *slices;
    long long first, last;
    if (!PyArg_ParseTuple(args, "O&(dddd)O&LL", csr_rows, &csr, cost, cost + 1, cost + 2, cost + 3, address,
                          &slices, &first, &last))
        return NULL;
    WITHOUT_GIL(plan_slices(&csr, cost, slices, first, last));
    Py_RETURN_NONE;
}

static PyObject *pack(PyObject *self, PyObject *args)
{
    Csr csr;
    int32_t *bands, *patterns;
    int band_count;
    Slice *slices;
    long long band_length, count;
    double *values;
    int64_t used[2];
    if (!PyArg_ParseTuple(args, "O&O&iLO&LO&O&", csr_rows, &csr, address, &bands, &band_count, &band_length,
                          address, &slices, &count, address, &patterns, address, &values))
        return NULL;
    if (pack_slices(&csr, bands, band_count, band_length, slices, count, patterns, values, used))
        return PyErr_NoMemory();
    return Py_BuildValue("LL", (long long)used[0], (long long)used[1]);
}

static PyObject *pattern_changes(PyObject *self, PyObject *args)
{
    Csr csr;
    float *shares;
    int32_t first, last;
    if (!PyArg_ParseTuple(args, "O&iiO&", csr_rows, &csr, &first, &last, address, &shares)) return NULL;
    int failed;
    WITHOUT_GIL(failed = measure_pattern_changes(&csr, first, last, shares));
    return none_unless_out_of_memory(failed);
}

static PyObject *group(PyObject *self, PyObject *args)
{
    const float *shares;
    int32_t rows, size, *first_rows, nodes;
    if (!PyArg_ParseTuple(args, "O&iiO&", address, &shares, &rows, &size, address, &first_rows)) return NULL;
    return group_rows(shares, rows, size, first_rows, &nodes) ? PyErr_NoMemory() : PyLong_FromLong(nodes);
}

static PyObject *pack_blocks(PyObject *self, PyObject *args)
{
    Csr csr;
    Triangle triangle;
    int32_t *node_of, first, last;
    if (!PyArg_ParseTuple(args, "O&O&O&ii", csr_rows, &csr, triangle_blocks, &triangle, address, &node_of, &first, &last))
        return NULL;
    WITHOUT_GIL(pack_triangle(&csr, &triangle, node_of, first, last));
    return PyLong_FromLong(triangle.ring);
}

static PyObject *unpack(PyObject *self, PyObject *args)
{
    Matrix matrix = {0};
    Unpacked out;
    long long rows;
    if (!PyArg_ParseTuple(args, "O&O&LO&O&O&ip", triangle_blocks, &matrix.triangle, sliced_rows, &matrix.sliced, &rows,
                          address, &out.next, address, &out.columns, address, &out.values, &out.first, &out.with_zeros))
        return NULL;
    WITHOUT_GIL(unpack_rows(&matrix, rows, &out));
    Py_RETURN_NONE;
}

static PyObject *survey(PyObject *self, PyObject *args)
{
    Csr csr;
    int complex_values;
    double *diagonal, *off_diagonal;
    if (!PyArg_ParseTuple(args, "O&pO&O&", csr_rows, &csr, &complex_values, address, &diagonal, address, &off_diagonal))
        return NULL;
    Hashes hashes;
    WITHOUT_GIL(hashes = survey_rows(&csr, complex_values, diagonal, off_diagonal));
    return Py_BuildValue("KKK", (unsigned long long)hashes.asymmetry, (unsigned long long)hashes.fingerprint,
                         (unsigned long long)hashes.pattern);
}

static PyObject *average(PyObject *self, PyObject *args)
{
    Csr csr;
    double *mirrored, *scales, *off_diagonal;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", csr_rows, &csr, address, &mirrored, address, &scales, address, &off_diagonal))
        return NULL;
    return PyFloat_FromDouble(average_with_mirror(&csr, mirrored, scales, off_diagonal));
}

static PyObject *coupling(PyObject *self, PyObject *args)
{
    Csr csr;
    double *row_size, *column_size, *result;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", csr_rows, &csr, address, &row_size, address, &column_size, address, &result))
        return NULL;
    WITHOUT_GIL(measure_coupling(&csr, row_size, column_size, result));
    Py_RETURN_NONE;
}

static PyObject *join(PyObject *self, PyObject *args)
{
    Csr csr;
    double threshold;
    int32_t *parents, places;
    if (!PyArg_ParseTuple(args, "O&dO&i", csr_rows, &csr, &threshold, address, &parents, &places)) return NULL;
    WITHOUT_GIL(join_linked(&csr, threshold, parents, places));
    Py_RETURN_NONE;
}

static PyObject *split(PyObject *self, PyObject *args)
{
    Csr csr;
    int64_t *labels;
    double *inside, *outside;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", csr_rows, &csr, address, &labels, address, &inside, address, &outside))
        return NULL;
    WITHOUT_GIL(split_sums(&csr, labels, inside, outside));
    Py_RETURN_NONE;
}

static PyObject *round_sums(PyObject *self, PyObject *array)
{
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_SIMPLE) < 0) return NULL;
    Py_ssize_t count = view.len / (Py_ssize_t)(BINS * sizeof(int64_t));
    PyObject *sums = PyList_New(count);
    for (Py_ssize_t i = 0; sums && i < count; i++) {
        PyObject *sum = PyFloat_FromDouble(round_bins((int64_t *)view.buf + i * BINS));
        if (sum) PyList_SET_ITEM(sums, i, sum);
        else Py_CLEAR(sums);
    }
    PyBuffer_Release(&view);
    return sums;
}

static PyObject *accepts(PyObject *self, PyObject *args)
{
    const uint8_t *table;
    Py_buffer text;
    if (!PyArg_ParseTuple(args, "O&y*", address, &table, &text)) return NULL;
    int accepted = accepts_lines(table, text.buf, text.len);
    PyBuffer_Release(&text);
    return PyBool_FromLong(accepted);
}

static PyMethodDef functions[] = {
    {"accepts_lines", accepts, METH_VARARGS, NULL},
    {"supports", supports, METH_O, NULL},
    {"regularity", regularity, METH_O, NULL},
    {"plan", plan, METH_VARARGS, NULL},
    {"pack", pack, METH_VARARGS, NULL},
    {"pattern_changes", pattern_changes, METH_VARARGS, NULL},
    {"group", group, METH_VARARGS, NULL},
    {"pack_blocks", pack_blocks, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {"survey", survey, METH_VARARGS, NULL},
    {"average_with_mirror", average, METH_VARARGS, NULL},
    {"coupling", coupling, METH_VARARGS, NULL},
    {"join_linked", join, METH_VARARGS, NULL},
    {"split_sums", split, METH_VARARGS, NULL},
    {"round_sums", round_sums, METH_O, NULL},
    {0},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_size = -1,
                                        .m_methods = functions};

PyMODINIT_FUNC PyInit__compiled(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddType(module, &SweepType) < 0 || PyModule_AddFunctions(module, block_functions) < 0 ||
                   PyModule_AddFunctions(module, coarsening_functions) < 0 ||
                   PyModule_AddFunctions(module, graph_functions) < 0 ||
                   PyModule_AddFunctions(module, thread_functions) < 0 || PyModule_AddIntMacro(module, MOST_THREADS) < 0))
        Py_CLEAR(module);
    return module;
}
