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

/* ---- Sweep(instruction_set, ops, lead, tasks, their shape, triangle, sliced, plain, has_singles, tall, matrix_bytes,
 *            active) ----
 * `tasks` has a row for each part, and the parts run on as many threads. */

typedef struct {
    PyObject_HEAD
    PyObject *arguments; /* keeps every array alive */
    void **memory;       /* the latest block of `new_zeros`, which begins with the address of the one before */
    RunTasks *loops;
    Op **ops; /* of each part, which has its own scratch tiles, rings and bins */
    int parts, lead, count;
    const int32_t *tasks;
    Py_ssize_t task_count, chunks;
    Matrix matrix;
    const int64_t *active; /* a word for each column of the panels; NULL for single vectors */
    int width;
} Sweep;

static void sweep_free(Sweep *self)
{
    Py_XDECREF(self->arguments);
    for (void **block; (block = self->memory); PyMem_Free(block)) self->memory = *block;
    Py_TYPE(self)->tp_free(self);
}

/* Zeros that last as long as the sweep, on cache lines of their own. NULL if memory ran out. */
static void *new_zeros(Sweep *self, size_t bytes)
{
    void **block = PyMem_Calloc(bytes + 128, 1);
    if (!block) return PyErr_NoMemory();
    *block = self->memory, self->memory = block;
    return (void *)((uintptr_t)block / 64 * 64 + 64);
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

static size_t bytes_of_lanes(const Sweep *self) { return self->chunks * SLICE * self->width * sizeof(double); }
static size_t bytes_of_bins(const Sweep *self) { return BINS * self->width * sizeof(int64_t); }

/* These three return zero after an error. */
static int give_ring(Sweep *self, Op *op)
{
    const Triangle *t = &self->matrix.triangle;
    if (op->code != PRODUCT || !t->size) return 1;
    return !!(op->ring = new_zeros(self, sizeof(double) * t->ring * ring_stride(t->size, self->width)));
}

static int parse_first_part(Sweep *self, PyObject *tuples)
{
    Op *ops = self->ops[0] = new_zeros(self, self->count * sizeof(Op));
    for (int i = 0; ops && i < self->count; i++) {
        Op *op = ops + i;
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(tuples, i), "iO&O&O&O&dO&", &op->code, operand, &op->z, operand, &op->x,
                              operand, &op->y, address, &op->scalar, &op->sign, address, &op->sum))
            return 0;
        /* A rectangular matrix may have many tiles of rows for an argument of one, which is then no scratch. */
        if (op->code == PRODUCT) op->y.mask = -1;
        if (!give_ring(self, op) || (op->code == DOT && !(op->lanes = new_zeros(self, bytes_of_lanes(self))))) return 0;
    }
    if (ops && self->parts * self->task_count > CACHED_VECTOR_TASKS) mark_first_uses(ops, self->count);
    return ops != NULL;
}

static int copy_first_part(Sweep *self, int part)
{
    const Op *given = self->ops[0];
    Op *ops = self->ops[part] = new_zeros(self, self->count * sizeof(Op));
    if (!ops) return 0;
    memcpy(ops, given, self->count * sizeof(Op));
    for (int i = 0; i < self->count; i++) {
        if (!give_ring(self, ops + i)) return 0;
        if (ops[i].code == EXACT_DOT && !(ops[i].sum = new_zeros(self, bytes_of_bins(self)))) return 0;
        if (ops[i].code >= DOT || ops[i].z.mask || ops[i].z.data != given[i].z.data) continue;
        double *scratch = new_zeros(self, TILE * self->width * sizeof(double));
        if (!scratch) return 0;
        for (Op *op = ops; op < ops + self->count; op++) {
            if (op->x.data == given[i].z.data) op->x.data = scratch;
            if (op->y.data == given[i].z.data) op->y.data = scratch;
            if (op->z.data == given[i].z.data) op->z.data = scratch;
        }
    }
    return 1;
}

static PyObject *sweep_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    Sweep *self = (Sweep *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->arguments = Py_NewRef(args);
    const char *name;
    PyObject *ops, *active;
    Py_ssize_t matrix_bytes;
    Matrix *matrix = &self->matrix;
    if (!PyArg_ParseTuple(args, "sO!iO&(in)O&O&O&pinO", &name, &PyTuple_Type, &ops, &self->lead, address, &self->tasks,
                          &self->parts, &self->task_count, triangle_blocks, &matrix->triangle, sliced_rows, &matrix->sliced,
                          csr_rows, &matrix->plain, &matrix->has_singles, &matrix->tall, &matrix_bytes, &active) ||
        !address(active, &self->active))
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
    int32_t last_task = 0;
    for (Py_ssize_t i = 0; i < self->parts * self->task_count; i++)
        last_task = self->tasks[i] > last_task ? self->tasks[i] : last_task;
    self->chunks = last_task / STAGES / (CHUNK / TILE) + 1;
    self->count = (int)PyTuple_GET_SIZE(ops);
    matrix->fetched = matrix_bytes > CACHED_MATRIX_BYTES;
    if (!(self->ops = new_zeros(self, self->parts * sizeof(Op *))) || !parse_first_part(self, ops)) goto fail;
    for (int part = 1; part < self->parts; part++)
        if (!copy_first_part(self, part)) goto fail;
    return (PyObject *)self;
fail:
    Py_DECREF(self);
    return NULL;
}

/* ---- Running ---- */

static void clear_sums(const Sweep *self, int i)
{
    if (self->ops[0][i].code == DOT) memset(self->ops[0][i].lanes, 0, bytes_of_lanes(self));
    for (int part = 0; self->ops[0][i].code == EXACT_DOT && part < self->parts; part++)
        memset(self->ops[part][i].sum, 0, bytes_of_bins(self));
}

/* The chunks are added in their order, whichever threads had them. */
static void store_sums(const Sweep *self, const Op *op)
{
    const int width = self->width;
    double lanes[SLICE * WIDEST_PANEL];
    memcpy(lanes, op->lanes, SLICE * width * sizeof(double));
    for (Py_ssize_t chunk = 1; chunk < self->chunks; chunk++)
        for (int i = 0; i < SLICE * width; i++) lanes[i] += op->lanes[chunk * SLICE * width + i];
#define PAIR(i) (lanes[(i) * width + column] + lanes[((i) + 1) * width + column])
    for (int column = 0; column < width; column++) ((double *)op->sum)[column] = (PAIR(0) + PAIR(2)) + (PAIR(4) + PAIR(6));
}

static void store_bins(const Sweep *self, int i)
{
    int64_t *bins = self->ops[0][i].sum;
    for (int part = 1; part < self->parts; part++) {
        int64_t *others = self->ops[part][i].sum;
        for (int bin = 0; bin < BINS * self->width; bin++) bins[bin] += others[bin], others[bin] = 0;
    }
    for (int column = 0; column < self->width; column++) carry_bins(bins + column * BINS);
}

/* A run may be empty, and then repeat the first or the last. */
static void finish_sums(const Sweep *self, int i)
{
    if (self->ops[0][i].code == DOT) store_sums(self, self->ops[0] + i);
    if (self->ops[0][i].code == EXACT_DOT) store_bins(self, i);
}

typedef struct {
    const Sweep *sweep;
    Py_ssize_t first, count;
} Run;

static void run_part(void *job, int part)
{
    const Run *run = job;
    const Sweep *self = run->sweep;
    const int32_t *tasks = self->tasks + part * self->task_count + run->first;
    if (self->active)
        panel_loops_for(self->loops, self->width)(self->ops[part], self->lead, self->count, &self->matrix, tasks,
                                                  run->count, self->active, self->width);
    else self->loops(self->ops[part], self->lead, self->count, &self->matrix, tasks, run->count);
}

/* run(first, last): the sums restart at the first task, and are stored after the last. */
static PyObject *sweep_run(Sweep *self, PyObject *const *args, Py_ssize_t count)
{
    if (count != 2) return PyErr_Format(PyExc_TypeError, "run takes the first and last task");
    Py_ssize_t first = PyLong_AsSsize_t(args[0]), last = PyLong_AsSsize_t(args[1]);
    if (first < 0 || last < first || last > self->task_count)
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_IndexError, "no such tasks");

    Run run = {self, first, last - first};
    for (int i = 0; first == 0 && i < self->count; i++) clear_sums(self, i);
    /* Letting Python's other threads run costs more than a short sweep does. */
    if (run.count * self->parts * self->width > 1024) WITHOUT_GIL(run_parts(run_part, &run, self->parts));
    else if (run.count) run_parts(run_part, &run, self->parts);
    for (int i = 0; last == self->task_count && i < self->count; i++) finish_sums(self, i);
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
