/* Reads the arguments of a fused pass into a job. */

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
