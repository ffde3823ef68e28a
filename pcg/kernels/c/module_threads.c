/* Python's view of threads.c: one function, which is called for each part. */
#include "module.h"

typedef struct {
    PyObject *function, *results;
    PyObject *error[3]; /* the first that a part has raised */
} Calls;

static void call_for_part(void *job, int part)
{
    Calls *calls = job;
    PyGILState_STATE before = PyGILState_Ensure();
    if (!calls->error[0]) {
        PyObject *result = PyObject_CallFunction(calls->function, "i", part);
        if (result) PyList_SET_ITEM(calls->results, part, result);
        else if (calls->error[0]) PyErr_Clear();
        else PyErr_Fetch(calls->error, calls->error + 1, calls->error + 2);
    }
    PyGILState_Release(before);
}

static PyObject *call_in_parts(PyObject *self, PyObject *args)
{
    Calls calls = {0};
    int parts;
    if (!PyArg_ParseTuple(args, "Oi", &calls.function, &parts) || !(calls.results = PyList_New(parts))) return NULL;
    WITHOUT_GIL(run_parts(call_for_part, &calls, parts));
    if (!calls.error[0]) return calls.results;
    Py_DECREF(calls.results);
    PyErr_Restore(calls.error[0], calls.error[1], calls.error[2]);
    return NULL;
}

PyMethodDef thread_functions[] = {{"call_in_parts", call_in_parts, METH_VARARGS, NULL}, {0}};
