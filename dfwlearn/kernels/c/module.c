/* The Python module: reads the arguments, checks every shape and index, and picks a pass. */

#include <Python.h>
#include <stdlib.h>

#include "job.h"

#define MOST_BUFFERS 32 /* more than a job has arrays */
#define ANY (-1)        /* a length that is not prescribed */

typedef enum { NUMBERS, INDICES, RESULT } Kind;

/* The buffers of one call. After a first error every step does nothing, so one check suffices. */
typedef struct {
    PyObject *arguments;
    Py_buffer buffers[MOST_BUFFERS];
    int count;
} Reader;

static void require(int holds, const char *name, const char *fault)
{
    if (!holds && !PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "%s %s.", name, fault);
}

static int has_type(const Py_buffer *buffer, Kind kind)
{
    /* Arrays from Zarr and HDF5 spell out their byte order, even when it is the machine's own. */
    char mark = *buffer->format;
    int is_marked_native = mark == '=' || mark == '@' || mark == (PY_LITTLE_ENDIAN ? '<' : '>');
    const char *format = buffer->format + is_marked_native;
    int is_known = *format && !format[1] && strchr(kind == INDICES ? "ilq" : "fd", *format);
    return is_known && (buffer->itemsize == 4 || buffer->itemsize == 8);
}

/* Return the named argument, or an empty view if it is missing or None. */
static View read_view(Reader *reader, const char *name, Kind kind, size rows, size columns)
{
    static char nothing; /* an array without entries may have no address */
    View view = {0};
    PyObject *array = PyErr_Occurred() ? NULL : PyDict_GetItemString(reader->arguments, name);
    if (!array || array == Py_None) return view;
    Py_buffer *buffer = &reader->buffers[reader->count];
    if (PyObject_GetBuffer(array, buffer, kind == RESULT ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0)
        return view;
    reader->count++;
    require(buffer->ndim == 1 || buffer->ndim == 2, name, "must have one or two dimensions");
    require(has_type(buffer, kind), name, "has the wrong dtype");
    if (PyErr_Occurred()) return view;
    int is_matrix = buffer->ndim == 2;
    view.data = buffer->buf ? buffer->buf : &nothing;
    view.item = buffer->itemsize;
    view.rows = buffer->shape[0];
    view.row_step = buffer->strides[0];
    view.columns = is_matrix ? buffer->shape[1] : 1;
    view.column_step = is_matrix ? buffer->strides[1] : view.item;
    int fits = (rows == ANY || view.rows == rows) && (columns == ANY || view.columns == columns);
    require(fits, name, "has the wrong shape");
    return view;
}

static View require_view(Reader *reader, const char *name, Kind kind, size rows, size columns)
{
    View view = read_view(reader, name, kind, rows, columns);
    require(view.data != NULL, name, "is required");
    return view;
}

static int are_below(const View *indices, size start, size stop, size limit)
{
    int all = 1;
    for (size e = start; e < stop; e++) all &= (size_t)index_at(indices, e) < (size_t)limit;
    return all;
}

/* The pointers may be a slice of a larger matrix's, so they need not start at 0. */
static int is_well_formed(const Matrix *A, size columns)
{
    size start = index_at(&A->pointers, 0), stop = start;
    for (size i = 1; i < A->pointers.rows; i++) {
        if (index_at(&A->pointers, i) < stop) return 0;
        stop = index_at(&A->pointers, i);
    }
    int is_stored = stop <= A->indices.rows && (!A->values.data || stop <= A->values.rows);
    return start >= 0 && is_stored && are_below(&A->indices, start, stop, columns);
}

static int has_valid_indices(const Job *job)
{
    if (job->X.pointers.data && !is_well_formed(&job->X, job->d)) return 0;
    if (job->loss == SOFTMAX && !job->is_masked) return are_below(&job->y.indices, 0, job->n, job->m);
    return !job->y.pointers.data || is_well_formed(&job->y, job->m);
}

static void read_model(Reader *reader, Job *job)
{
    job->P = require_view(reader, "P", NUMBERS, ANY, ANY);
    job->d = job->P.rows;
    job->offset = require_view(reader, "offset", NUMBERS, job->P.columns, 1);
    job->Q = read_view(reader, "Q", NUMBERS, ANY, ANY);
    job->m = job->Q.data ? job->Q.rows : job->P.columns;
    if (job->Q.data) job->b = require_view(reader, "b", NUMBERS, job->m, 1);
    require(job->Q.data || !job->is_masked, "Q", "is required");
    require(job->m > 0 && job->Q.columns <= job->P.columns, "Q", "has the wrong shape");
}

static void read_rows(Reader *reader, Job *job)
{
    const size n = job->n, m = job->m;
    job->X.pointers = read_view(reader, "X_pointers", INDICES, n + 1, 1);
    if (job->X.pointers.data) {
        job->X.indices = require_view(reader, "X_indices", INDICES, ANY, 1);
        job->X.values = require_view(reader, "X", NUMBERS, ANY, 1);
    } else {
        job->X.values = require_view(reader, "X", NUMBERS, n, job->d);
    }
    job->x_shift = read_view(reader, "x_shift", NUMBERS, job->d, 1);
    job->w = read_view(reader, "w", NUMBERS, n, 1);
    if (job->loss == SOFTMAX && !job->is_masked)
        job->y.indices = require_view(reader, "y_indices", INDICES, n, 1);
    int is_sparse = PyDict_GetItemString(reader->arguments, "y_pointers") && job->loss != SOFTMAX;
    if (is_sparse || job->loss == LOGISTIC || job->is_masked) {
        job->y.pointers = require_view(reader, "y_pointers", INDICES, n + 1, 1);
        job->y.indices = require_view(reader, "y_indices", INDICES, ANY, 1);
    }
    if (job->loss < SQUARED && job->is_masked)
        job->y.values = require_view(reader, "y", NUMBERS, ANY, 1);
    if (job->loss >= SQUARED) {
        job->y.values = require_view(reader, "y", NUMBERS, is_sparse ? ANY : n, is_sparse ? 1 : m);
        job->y_shift = require_view(reader, "y_shift", NUMBERS, m, 1);
        job->y_scale = require_view(reader, "y_scale", NUMBERS, m, 1);
    }
}

static void read_results(Reader *reader, Job *job)
{
    const size m = job->m;
    job->V = read_view(reader, "V", NUMBERS, m, ANY);
    job->HT = read_view(reader, "HT", RESULT, m, job->n);
    int has_room = !job->is_masked && job->V.data && !job->appends_h;
    require(has_room || !job->HT.data, "HT", "needs V and every score, and excludes h in S");
    size width = (job->V.data ? job->V.columns : m) + job->appends_h + job->HT.rows;
    job->XS = read_view(reader, "XS", RESULT, job->d, width);
    require(job->XS.data || !(job->V.data || job->appends_h), "XS", "is required");
    job->RF = read_view(reader, "RF", RESULT, m, ANY);
    const size f = job->RF.columns;
    int is_inside = job->first_of_F >= 0 && job->first_of_F <= job->P.columns + 1 - f;
    require(is_inside, "F", "reaches beyond Z");
    job->HF = read_view(reader, "HF", RESULT, m, f);
    job->FhF = read_view(reader, "FhF", RESULT, f, f);
    job->h = read_view(reader, "h", RESULT, job->n, 1);
    job->Z = read_view(reader, "Z", RESULT, job->n, job->P.columns);
    if (job->loss == SOFTMAX) job->coupling = read_view(reader, "coupling", RESULT, m, m);
    int needs_h = job->appends_h || job->HF.data || job->FhF.data || job->h.data;
    int is_listed = job->is_masked && job->loss < SQUARED;
    int is_plain = job->V.data && job->RF.data && !needs_h && !job->coupling.data;
    require(!is_listed || is_plain, "A shortlist", "needs V and RF, and has no curvature");
    require(!is_listed || job->RF.columns == job->Q.columns + 1, "RF", "has the wrong shape");
    if (is_listed) job->R = read_view(reader, "R", RESULT, job->y.indices.rows, 1);

    job->luck = read_view(reader, "luck", NUMBERS, job->n, 1);
    if (!job->luck.data) return;
    require(job->loss < SQUARED && !job->is_masked && m <= INT32_MAX, "A draw", "needs all labels");
    job->rates = require_view(reader, "rates", NUMBERS, m, 1);
    job->lengths = require_view(reader, "lengths", RESULT, job->n, 1);
}

/* Append the drawn entries to the list of that name, as bytes. */
static void hand_over_drawn(Reader *reader, const Job *job)
{
    PyObject *list = PyDict_GetItemString(reader->arguments, "drawn");
    require(list && PyList_Check(list), "drawn", "must be a list");
    if (PyErr_Occurred()) return;
    PyObject *bytes = PyBytes_FromStringAndSize((char *)job->drawn, job->n_drawn * sizeof(Listed));
    if (bytes) PyList_Append(list, bytes);
    Py_XDECREF(bytes);
}

typedef struct {
    const char *name;
    Pass *in_single, *in_double;
} InstructionSet;

/* Fill `found` with those that this processor has, the fastest first, and return their number. */
static int find_instruction_sets(InstructionSet found[3])
{
    int count = 0;
#ifdef HAS_X86_VECTORS
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        found[count++] = (InstructionSet){"avx512", avx512_single, avx512_double};
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        found[count++] = (InstructionSet){"avx2", avx2_single, avx2_double};
#endif
    found[count++] = (InstructionSet){"baseline", baseline_single, baseline_double};
    return count;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(none))
{
    InstructionSet found[3];
    int count = find_instruction_sets(found);
    PyObject *names = PyTuple_New(count);
    for (int i = 0; names && i < count; i++) {
        PyObject *name = PyUnicode_FromString(found[i].name);
        if (!name || PyTuple_SetItem(names, i, name) < 0) Py_CLEAR(names);
    }
    return names;
}

static Pass *find_pass(const char *name, int is_single)
{
    InstructionSet found[3];
    for (int i = 0, count = find_instruction_sets(found); i < count; i++)
        if (!strcmp(found[i].name, name)) return is_single ? found[i].in_single : found[i].in_double;
    require(0, name, "is no instruction set of this processor");
    return NULL;
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *args)
{
    Job job = {0};
    Reader reader = {0};
    const char *instructions;
    int is_single, loss;
    Py_ssize_t n, first_of_F;
    if (!PyArg_ParseTuple(args, "spidpnpnO!", &instructions, &is_single, &loss, &job.parameter,
                          &job.is_masked, &n, &job.appends_h, &first_of_F, &PyDict_Type,
                          &reader.arguments))
        return NULL;
    require(loss >= SOFTMAX && loss <= TWEEDIE, "The loss", "is unknown");
    require(n >= 0 && n < PY_SSIZE_T_MAX, "The number of rows", "is out of range");
    if (PyErr_Occurred()) return NULL;
    job.loss = (Loss)loss;
    job.n = n;
    job.first_of_F = first_of_F;
    Pass *pass = find_pass(instructions, is_single);
    read_model(&reader, &job);
    read_rows(&reader, &job);
    read_results(&reader, &job);

    if (!PyErr_Occurred()) {
        PyThreadState *thread = PyEval_SaveThread(); /* releases the GIL */
        int is_valid = has_valid_indices(&job);
        int status = is_valid ? pass(&job) : 0;
        PyEval_RestoreThread(thread);
        require(is_valid, "A sparse matrix or a class code", "has an index out of range");
        if (status < 0) PyErr_NoMemory();
        if (job.luck.data) hand_over_drawn(&reader, &job);
        free(job.drawn);
    }
    while (reader.count) PyBuffer_Release(&reader.buffers[--reader.count]);
    return PyErr_Occurred() ? NULL : PyFloat_FromDouble(job.value);
}

static PyMethodDef methods[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, "Name those of this processor, best first."},
    {"run", run, METH_VARARGS, "Make one fused pass, and return the loss. See _fused.pyi."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED}, /* the module has no state, and each call its own memory */
#endif
    {0, NULL},
};

static PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "_fused",
    .m_doc = "The fused pass over a chunk of rows.",
    .m_methods = methods,
    .m_slots = slots,
};

PyMODINIT_FUNC PyInit__fused(void) { return PyModuleDef_Init(&definition); }
