/* What the files that talk to Python share. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernels.h"

extern PyTypeObject SweepType;
/* NULL if this processor lacks that instruction set. */
RunTasks *loops_for(const char *name);

/* An O& converter. The caller keeps the array alive for as long as the address is used. */
static inline int address(PyObject *array, void *pointer)
{
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_SIMPLE) < 0) return 0;
    memcpy(pointer, &view.buf, sizeof view.buf);
    PyBuffer_Release(&view);
    return 1;
}

static inline int csr_rows(PyObject *arrays, void *result)
{
    Csr *csr = result;
    long long rows;
    if (!PyArg_ParseTuple(arrays, "LO&O&O&", &rows, address, &csr->starts, address, &csr->columns, address,
                          &csr->values))
        return 0;
    csr->rows = rows;
    return 1;
}
