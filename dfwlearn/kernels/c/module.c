/* The Python module: picks the kernels for this processor, and calls them without the GIL. */

#include <Python.h>
#include <stdio.h>
#include <stdlib.h>

#include "job.h"

#include "reader.h"

#include "read_pass.h"

typedef struct {
    const char *name;
    const Kernels *in_single, *in_double;
} InstructionSet;

/* Fill `found` with those that this processor has, the fastest first, and return their number. */
static int find_instruction_sets(InstructionSet found[3])
{
    int count = 0;
#ifdef HAS_X86_VECTORS
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        found[count++] = (InstructionSet){"avx512", &avx512_single, &avx512_double};
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        found[count++] = (InstructionSet){"avx2", &avx2_single, &avx2_double};
#endif
    found[count++] = (InstructionSet){"baseline", &baseline_single, &baseline_double};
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

static const Kernels *find_kernels(const char *name, int is_single)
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
    const Kernels *kernels = find_kernels(instructions, is_single);
    read_model(&reader, &job);
    read_rows(&reader, &job);
    read_results(&reader, &job);

    if (!PyErr_Occurred()) {
        PyThreadState *thread = PyEval_SaveThread(); /* releases the GIL */
        int is_valid = has_valid_indices(&job);
        int status = is_valid ? kernels->pass(&job) : 0;
        PyEval_RestoreThread(thread);
        require(is_valid, "A sparse matrix or a class code", "has an index out of range");
        if (status < 0) PyErr_NoMemory();
        if (job.luck.data) hand_over_drawn(&reader, &job);
        free(job.drawn);
    }
    return finish(&reader, 0) ? PyFloat_FromDouble(job.value) : NULL;
}

/* Run a statement without the GIL, unless an argument was wrong. */
#define UNLESS_FAILED(statement)                                                                   \
    if (!PyErr_Occurred()) {                                                                       \
        PyThreadState *thread = PyEval_SaveThread();                                               \
        statement;                                                                                 \
        PyEval_RestoreThread(thread);                                                              \
    }

/* Read an instruction set and a dictionary of arrays, whose `out` decides the precision. */
static const Kernels *begin(Reader *reader, PyObject *args, View *out)
{
    const char *instructions;
    if (!PyArg_ParseTuple(args, "sO!", &instructions, &PyDict_Type, &reader->arguments)) return NULL;
    *out = require_view(reader, "out", RESULT, ANY, ANY);
    return find_kernels(instructions, out->item == 4);
}

static PyObject *none_if(int has_succeeded) { return has_succeeded ? Py_NewRef(Py_None) : NULL; }

static PyObject *second_moments(PyObject *Py_UNUSED(module), PyObject *args)
{
    Reader reader = {0};
    Moments job = {0};
    int status = 0;
    const Kernels *kernels = begin(&reader, args, &job.out);
    job.F = require_view(&reader, "F", NUMBERS, ANY, job.out.columns);
    job.luck = require_view(&reader, "luck", NUMBERS, job.F.rows, 1);
    job.cutoffs = require_view(&reader, "cutoffs", NUMBERS, ANY, 1);
    job.H = read_matrix(&reader, "H", job.cutoffs.rows, job.F.rows);
    require(job.out.rows == job.cutoffs.rows * job.F.columns, "out", "has the wrong shape");
    UNLESS_FAILED(status = kernels->second_moments(&job))
    return none_if(finish(&reader, status));
}

static PyObject *transposed_product(PyObject *Py_UNUSED(module), PyObject *args)
{
    Reader reader = {0};
    View out = {0};
    int status = 0;
    const Kernels *kernels = begin(&reader, args, &out);
    Matrix A = read_matrix(&reader, "A", ANY, out.rows);
    require(A.pointers.data != NULL, "A", "must be sparse");
    Matrix B = read_matrix(&reader, "B", A.pointers.rows - 1, out.columns);
    View shift = read_view(&reader, "shift", NUMBERS, out.columns, 1);
    UNLESS_FAILED(status = kernels->transposed_product(&A, &B, shift, out))
    return none_if(finish(&reader, status));
}

static size triangle_entries(size width) { return width * (width + 1) / 2 * GROUP; }

static PyObject *factor_blocks(PyObject *Py_UNUSED(module), PyObject *args)
{
    Reader reader = {0};
    View out = {0};
    const Kernels *kernels = begin(&reader, args, &out);
    View blocks = require_view(&reader, "blocks", NUMBERS, ANY, ANY);
    View ridge = require_view(&reader, "ridge", NUMBERS, 1, 1);
    require(blocks.columns > 0 && blocks.rows >= blocks.columns, "blocks", "is empty");
    require(out.columns == triangle_entries(blocks.columns), "out", "has the wrong shape");
    require_packed(out, out.item, "out");
    UNLESS_FAILED(kernels->factor_blocks(blocks, number_at(&ridge, 0), out))
    return none_if(finish(&reader, 0));
}

static PyObject *solve_blocks(PyObject *Py_UNUSED(module), PyObject *args)
{
    Reader reader = {0};
    View out = {0};
    const Kernels *kernels = begin(&reader, args, &out);
    const size entries = triangle_entries(out.columns / GROUP);
    View factors = require_view(&reader, "factors", NUMBERS, out.rows, entries);
    require_packed(out, out.item, "out");
    require_packed(factors, out.item, "factors");
    UNLESS_FAILED(kernels->solve_blocks(factors, out))
    return none_if(finish(&reader, 0));
}

/* Read a list of vectors and of matrices, whose rows are vectors. Return how many there are. */
static size read_operands(Reader *reader, PyObject *list, size item, Operand *operands)
{
    size count = 0;
    for (Py_ssize_t i = 0; i < PyList_Size(list); i++) {
        View rows = view_of(reader, PyList_GetItem(list, i), "The operands", NUMBERS);
        if (PyErr_Occurred()) break;
        if (reader->buffers[reader->count - 1].ndim == 1) rows = transposed(rows);
        require_packed(rows, item, "An operand");
        require(count + rows.rows <= MOST_OPERANDS, "The operands", "are too many");
        for (size row = 0; row < rows.rows && !PyErr_Occurred(); row++)
            operands[count++] = (Operand){rows_of(rows, row, 1).data, rows.columns, 0};
    }
    return count;
}

static PyObject *sweep(PyObject *Py_UNUSED(module), PyObject *args)
{
    Reader reader = {0};
    Sweep job;
    const char *instructions;
    PyObject *vector, *factors, *terms, *others;
    Py_ssize_t start, stop;
    if (!PyArg_ParseTuple(args, "sOO!O!O!nn", &instructions, &vector, &PyList_Type, &factors,
                          &PyList_Type, &terms, &PyList_Type, &others, &start, &stop))
        return NULL;
    View result = view_of(&reader, vector, "The result", PyList_Size(terms) ? RESULT : NUMBERS);
    require_packed(transposed(result), result.item, "The result");
    require(0 <= start && stop <= result.rows, "The range", "reaches beyond the result");
    job.result = result.data;
    job.start = start;
    job.stop = stop;
    job.n_terms = read_operands(&reader, terms, result.item, job.terms);
    job.n_others = read_operands(&reader, others, result.item, job.others);
    require(PyList_Size(factors) == job.n_terms, "The factors", "do not match the terms");
    for (size t = 0; t < job.n_terms && !PyErr_Occurred(); t++)
        job.terms[t].number = PyFloat_AsDouble(PyList_GetItem(factors, t));
    const Kernels *kernels = find_kernels(instructions, result.item == 4);
    UNLESS_FAILED(kernels->sweep(&job))
    PyObject *products = finish(&reader, 0) ? PyList_New(job.n_others) : NULL;
    for (size i = 0; products && i < job.n_others; i++) {
        PyObject *product = PyFloat_FromDouble(job.others[i].number);
        if (!product || PyList_SetItem(products, i, product) < 0) Py_CLEAR(products);
    }
    return products;
}

static PyMethodDef methods[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, "Name those of this processor, best first."},
    {"run", run, METH_VARARGS, "Make one fused pass, and return the loss. See _fused.pyi."},
    {"second_moments", second_moments, METH_VARARGS, "See kernels/curvature.py."},
    {"transposed_product", transposed_product, METH_VARARGS, "See kernels/curvature.py."},
    {"factor_blocks", factor_blocks, METH_VARARGS, "See kernels/blocks.py."},
    {"solve_blocks", solve_blocks, METH_VARARGS, "See kernels/blocks.py."},
    {"sweep", sweep, METH_VARARGS, "See kernels/sweep.py."},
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
    .m_doc = "The compiled kernels.",
    .m_methods = methods,
    .m_slots = slots,
};

PyMODINIT_FUNC PyInit__fused(void) { return PyModuleDef_Init(&definition); }
