/* Reads NumPy's arrays as views, and checks their types, shapes and indices. */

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

static View view_of(Reader *reader, PyObject *array, const char *name, Kind kind)
{
    static char nothing; /* an array without entries may have no address */
    View view = {0};
    require(reader->count < MOST_BUFFERS, name, "are too many");
    if (PyErr_Occurred()) return view;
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
    return view;
}

/* Return the named argument, or an empty view if it is missing or None. */
static View read_view(Reader *reader, const char *name, Kind kind, size rows, size columns)
{
    PyObject *array = PyErr_Occurred() ? NULL : PyDict_GetItemString(reader->arguments, name);
    if (!array || array == Py_None) return (View){0};
    View view = view_of(reader, array, name, kind);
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

/* Read a dense matrix; or a CSR one, if there are also arrays with the names of its pattern. */
static Matrix read_matrix(Reader *reader, const char *name, size rows, size columns)
{
    char pointers[32], indices[32];
    snprintf(pointers, sizeof pointers, "%s_pointers", name);
    snprintf(indices, sizeof indices, "%s_indices", name);
    Matrix A = {0};
    A.pointers = read_view(reader, pointers, INDICES, rows == ANY ? ANY : rows + 1, 1);
    if (!A.pointers.data) {
        A.values = require_view(reader, name, NUMBERS, rows, columns);
        return A;
    }
    A.values = require_view(reader, name, NUMBERS, ANY, 1);
    A.indices = require_view(reader, indices, INDICES, ANY, 1);
    int is_valid = !PyErr_Occurred() && A.pointers.rows > 0 && is_well_formed(&A, columns);
    require(is_valid, name, "has an index out of range");
    return A;
}

/* Some kernels read the rows of an array where they are. */
static void require_packed(View A, size item, const char *name)
{
    if (PyErr_Occurred()) return;
    int is_aligned = (uintptr_t)A.data % (uintptr_t)item == 0 && A.row_step % item == 0;
    int is_contiguous = A.column_step == item || A.columns < 2;
    require(A.item == item && is_aligned && is_contiguous, name, "must be contiguous, in one dtype");
}

/* Let go of the buffers, and return whether the call has succeeded. */
static int finish(Reader *reader, int status)
{
    if (status < 0) PyErr_NoMemory();
    while (reader->count) PyBuffer_Release(&reader->buffers[--reader->count]);
    return !PyErr_Occurred();
}
