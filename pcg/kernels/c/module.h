/* What the files that talk to Python share. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "blocks.h"
#include "kernels.h"
#include "threads.h"

extern PyTypeObject SweepType;
extern PyMethodDef block_functions[], coarsening_functions[], graph_functions[], thread_functions[];
/* NULL if this processor lacks that instruction set. */
RunTasks *loops_for(const char *name);

/* So that other threads can run other parts of the same work. */
#define WITHOUT_GIL(statement) \
    do {                       \
        Py_BEGIN_ALLOW_THREADS \
        statement;             \
        Py_END_ALLOW_THREADS   \
    } while (0)

static inline PyObject *none_unless_out_of_memory(int failed) { return failed ? PyErr_NoMemory() : Py_NewRef(Py_None); }

/* O& converters. The caller keeps an array alive for as long as its address is used. None gives NULL. */
static inline int address(PyObject *array, void *pointer)
{
    Py_buffer view = {0};
    if (array != Py_None && PyObject_GetBuffer(array, &view, PyBUF_SIMPLE) < 0) return 0;
    memcpy(pointer, &view.buf, sizeof view.buf);
    PyBuffer_Release(&view);
    return 1;
}

static inline int csr_rows(PyObject *arrays, void *result)
{
    Csr *csr = result;
    long long rows, first;
    if (arrays == Py_None) return 1;
    if (!PyArg_ParseTuple(arrays, "LLO&O&O&", &rows, &first, address, &csr->starts, address, &csr->columns, address,
                          &csr->values))
        return 0;
    csr->rows = rows, csr->first = first;
    return 1;
}

static inline int block_rows(PyObject *parts, void *result)
{
    Blocks *b = result;
    return PyArg_ParseTuple(parts, "iiiiO&O&O&", &b->height, &b->width, &b->tall, &b->wide, address, &b->starts, address,
                            &b->columns, address, &b->values);
}

static inline int sliced_rows(PyObject *arrays, void *result)
{
    Sliced *sliced = result;
    return arrays == Py_None || PyArg_ParseTuple(arrays, "O&O&O&", address, &sliced->slices, address,
                                                 &sliced->patterns, address, &sliced->values);
}

static inline int triangle_blocks(PyObject *parts, void *result)
{
    Triangle *t = result;
    return parts == Py_None ||
           PyArg_ParseTuple(parts, "iiO&O&O&O&O&iO&", &t->size, &t->nodes, address, &t->first_rows, address,
                            &t->tile_nodes, address, &t->starts, address, &t->neighbours, address, &t->values,
                            &t->ring, address, &t->restarted);
}
