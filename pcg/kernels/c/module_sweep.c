/* The Sweep type: one pass of a sweep, bound to its arrays. */
#include "module.h"

RunTasks *loops_for(const char *name)
{
#ifdef __x86_64__
    if (!strcmp(name, "avx512") && __builtin_cpu_supports("avx512f")) return run_tasks_avx512;
    if (!strcmp(name, "avx2") && __builtin_cpu_supports("avx2")) return run_tasks_avx2;
#endif
    return strcmp(name, "generic") ? NULL : run_tasks_generic;
}

/* A narrow panel takes the widest of these loops whose registers it fills. */
static RunPanelTasks *panel_loops_for(RunTasks *loops, int width)
{
#ifdef __x86_64__
    if (loops == run_tasks_avx512 && width >= 8) return run_panel_tasks_avx512;
    if (loops != run_tasks_generic) return run_panel_tasks_avx2;
#endif
    return run_panel_tasks_generic;
}

static int operand(PyObject *array, void *result)
{
    Operand *operand = result;
    Py_ssize_t length = PyObject_Length(array);
    operand->mask = length == TILE ? 0 : -1;
    return length >= 0 && address(array, &operand->data);
}

/* ---- Sweep(instruction_set, ops, lead, tasks, triangle, sliced, plain, has_singles, matrix_bytes, active) ---- */

typedef struct {
    PyObject_HEAD
    PyObject *arguments; /* keeps every array alive */
    RunTasks *loops;
    Op *ops;
    int lead, count;
    const int32_t *tasks;
    Py_ssize_t task_count;
    Matrix matrix;
    const int64_t *active; /* a word for each column of the panels; NULL for single vectors */
    int width;
} Sweep;

static void sweep_free(Sweep *self)
{
    Py_XDECREF(self->arguments);
    for (int i = 0; self->ops && i < self->count; i++) PyMem_Free(self->ops[i].ring_memory);
    PyMem_Free(self->ops);
    Py_TYPE(self)->tp_free(self);
}

/* Asking ahead costs instructions, which only pays for what cannot stay in cache. */
enum { CACHED_VECTOR_TASKS = 2048, CACHED_MATRIX_BYTES = 1 << 23 };

static void mark_first_uses(Op *ops, int count)
{
    Operand *seen[3 * count + 1];
    int seen_count = 0;
    for (Op *op = ops; op < ops + count; op++)
        for (int place = 0; place < 3; place++) {
            Operand *operand = place == 0 ? &op->x : place == 1 ? &op->y : &op->z;
            operand->fetched = operand->mask != 0;
            for (int i = 0; i < seen_count; i++) operand->fetched &= seen[i]->data != operand->data;
            seen[seen_count++] = operand;
        }
}

/* Zeros that start on a cache line. Each product leaves them zero again. */
static int give_ring(Op *op, const Triangle *triangle, int width)
{
    size_t per_node = width == 1 ? sums_per_node(triangle->size) : triangle->size * width;
    op->ring_memory = PyMem_Calloc(triangle->ring * per_node + SLICE, sizeof(double));
    op->ring = (double *)(((uintptr_t)op->ring_memory + 63) / 64 * 64);
    return op->ring_memory || PyErr_NoMemory();
}

static PyObject *sweep_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    Sweep *self = (Sweep *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->arguments = Py_NewRef(args);
    const char *name;
    PyObject *ops, *tasks, *active;
    Py_ssize_t matrix_bytes;
    Matrix *matrix = &self->matrix;
    if (!PyArg_ParseTuple(args, "sO!iOO&O&O&pnO", &name, &PyTuple_Type, &ops, &self->lead, &tasks, triangle_blocks,
                          &matrix->triangle, sliced_rows, &matrix->sliced, csr_rows, &matrix->plain, &matrix->has_singles,
                          &matrix_bytes, &active) ||
        !address(active, &self->active) ||
        !address(tasks, &self->tasks) || (self->task_count = PyObject_Length(tasks)) < 0)
        goto fail;
    if (!(self->loops = loops_for(name))) {
        PyErr_Format(PyExc_ValueError, "this processor has no %s", name);
        goto fail;
    }
    self->width = self->active ? (int)PyObject_Length(active) : 1;
    if (self->active && self->width != 4 && self->width != WIDEST_PANEL) {
        PyErr_Format(PyExc_ValueError, "a panel has 4 or 8 columns");
        goto fail;
    }
    self->count = (int)PyTuple_GET_SIZE(ops);
    if (!(self->ops = PyMem_Calloc(self->count + 1, sizeof(Op)))) {
        PyErr_NoMemory();
        goto fail;
    }
    for (int i = 0; i < self->count; i++) {
        Op *op = self->ops + i;
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(ops, i), "iO&O&O&O&dO&", &op->code, operand, &op->z, operand,
                              &op->x, operand, &op->y, address, &op->scalar, &op->sign, address, &op->sum))
            goto fail;
        /* A rectangular matrix may have many tiles of rows for an argument of one, which is then no scratch. */
        if (op->code == PRODUCT) op->y.mask = -1;
        if (op->code == PRODUCT && matrix->triangle.size && !give_ring(op, &matrix->triangle, self->width)) goto fail;
    }
    matrix->fetched = matrix_bytes > CACHED_MATRIX_BYTES;
    if (self->task_count > CACHED_VECTOR_TASKS) mark_first_uses(self->ops, self->count);
    return (PyObject *)self;
fail:
    Py_DECREF(self);
    return NULL;
}

static double sum_of_lanes(const double *lanes, int stride)
{
#define PAIR(i) (lanes[(i) * stride] + lanes[(i + 1) * stride])
    return (PAIR(0) + PAIR(2)) + (PAIR(4) + PAIR(6));
}

/* run(first, last): the sums restart at the first task, and are stored after the last. */
static PyObject *sweep_run(Sweep *self, PyObject *const *args, Py_ssize_t count)
{
    if (count != 2) return PyErr_Format(PyExc_TypeError, "run takes the first and last task");
    Py_ssize_t first = PyLong_AsSsize_t(args[0]), last = PyLong_AsSsize_t(args[1]);
    if (first < 0 || last < first || last > self->task_count)
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_IndexError, "no such tasks");

    Op *end = self->ops + self->count;
    const int width = self->width;
    for (Op *op = self->ops; first == 0 && op < end; op++) {
        if (op->code == DOT) memset(op->lanes, 0, width * SLICE * sizeof(double));
        if (op->code == EXACT_DOT) memset(op->sum, 0, width * BINS * sizeof(int64_t));
    }
    /* Letting other threads run costs more than a short sweep does. */
    PyThreadState *thread = (last - first) * width > 1024 ? PyEval_SaveThread() : NULL;
    const int32_t *tasks = self->tasks + first;
    if (self->active)
        panel_loops_for(self->loops, width)(self->ops, self->lead, self->count, &self->matrix, tasks, last - first,
                                            self->active, width);
    else self->loops(self->ops, self->lead, self->count, &self->matrix, tasks, last - first);
    if (thread) PyEval_RestoreThread(thread);
    for (Op *op = self->ops; last == self->task_count && op < end; op++)
        for (int column = 0; column < width; column++) {
            if (op->code == DOT) ((double *)op->sum)[column] = sum_of_lanes(op->lanes + column, width);
            if (op->code == EXACT_DOT) carry_bins((int64_t *)op->sum + column * BINS);
        }
    Py_RETURN_NONE;
}

static PyMethodDef sweep_methods[] = {{"run", (PyCFunction)(void (*)(void))sweep_run, METH_FASTCALL, NULL}, {0}};

PyTypeObject SweepType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "pcg.kernels._compiled.Sweep",
    .tp_basicsize = sizeof(Sweep),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = sweep_new,
    .tp_dealloc = (destructor)sweep_free,
    .tp_methods = sweep_methods,
};
