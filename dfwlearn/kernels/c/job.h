/* What Python asks of the kernels. kernels/fused.py explains the pass itself. */

#ifndef DFWLEARN_JOB_H
#define DFWLEARN_JOB_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef ptrdiff_t size;

/* A view of a NumPy array, with any strides and alignment. A vector is one column. */
typedef struct {
    char *data; /* NULL if the argument was None */
    size rows, columns;
    size row_step, column_step; /* in bytes */
    size item;                  /* 4 or 8 bytes */
} View;

/* A dense matrix in `values`; or, if it has `pointers`, a CSR matrix. */
typedef struct {
    View values, indices, pointers;
} Matrix;

/* From SQUARED on, each score has a number for its target. */
typedef enum { SOFTMAX, LOGISTIC, SQUARED, HUBER, POISSON, TWEEDIE } Loss;

/* An entry of a shortlist. kernels/shortlist.py says what its weight means. */
typedef struct {
    int32_t output;
    float weight;
} Listed;

typedef struct {
    Loss loss;
    double parameter; /* delta or the power */
    int is_masked;    /* whether only the stored entries of y count; if not, the others are 0.
                         For classes and labels, y then holds each row's shortlist. */
    size n, d, m;

    /* Z = (X - x_shift) P - offset, followed by a column of ones. For a sparse X, the offset
       must include the product of x_shift and P. */
    Matrix X;
    View x_shift, P, offset;

    /* The scores are the last columns of Z times Q^T, plus b. Without Q they are Z itself. */
    View Q, b;

    /* Class codes are in y.indices. Numbers enter as (y - y_shift) / y_scale. */
    Matrix y;
    View y_shift, y_scale, w;

    /* The results, each optional. R holds the residuals, H their curvatures, h the row sums of H,
       and F some adjacent columns of Z. S is R V, or R without V, and then h if `appends_h`
       or H if HT is asked for. */
    View V;
    int appends_h;
    size first_of_F;
    View XS;       /* += (X - x_shift)^T S */
    View RF;       /* += R^T F */
    View HF;       /* += H^T F */
    View FhF;      /* += F^T diag(h) F */
    View coupling; /* += C^T C, where a row of C is the root of its weight times its softmax */
    View h;        /* += h */
    View Z;        /* += Z, without its ones */
    View HT;       /* += H^T */
    View R;        /* += the residual of each entry of y, if that holds shortlists */
    double value;  /* += the loss */

    /* Given a uniform number for each row, the pass also draws its shortlist, and R is then
       what the residuals on the lists leave of the whole ones. */
    View luck;
    View rates;    /* for each output, its chance over its residual */
    View lengths;  /* += the entries of each row */
    Listed *drawn; /* all the entries, row after row; the caller frees them */
    size n_drawn;
} Job;

/* The second moments of F under each row of H, whose entries below its cutoff need luck. */
typedef struct {
    View F, cutoffs, luck;
    Matrix H;
    View out; /* += each output's square, one below the other */
} Moments;

#define GROUP 16 /* blocks that are factored side by side, which fill the widest vector */
#define MOST_OPERANDS 64

/* A contiguous vector with its factor in a sum, or its product with the result. */
typedef struct {
    const void *data;
    size length;
    double number;
} Operand;

/* From `start` to `stop`, the result becomes the sum of any terms, and is multiplied by others. */
typedef struct {
    void *result;
    size start, stop, n_terms, n_others;
    Operand terms[MOST_OPERANDS], others[MOST_OPERANDS];
} Sweep;

static inline View transposed(View A)
{
    return (View){A.data, A.columns, A.rows, A.column_step, A.row_step, A.item};
}

static inline int is_same(View A, View B)
{
    int is_laid_out_alike = A.row_step == B.row_step && A.column_step == B.column_step;
    return A.data == B.data && A.columns == B.columns && A.item == B.item && is_laid_out_alike;
}

static inline View rows_of(View A, size first, size count)
{
    A.data += first * A.row_step;
    A.rows = count;
    return A;
}

/* memcpy is how C reads a number that may be unaligned; it compiles to one load. */
static inline float read_float(const char *at)
{
    float number;
    memcpy(&number, at, sizeof number);
    return number;
}

static inline double read_double(const char *at)
{
    double number;
    memcpy(&number, at, sizeof number);
    return number;
}

static inline double number_at(const View *vector, size i)
{
    const char *at = vector->data + i * vector->row_step;
    return vector->item == 4 ? (double)read_float(at) : read_double(at);
}

static inline size index_at(const View *vector, size i)
{
    const char *at = vector->data + i * vector->row_step;
    if (vector->item == 4) {
        int32_t narrow;
        memcpy(&narrow, at, sizeof narrow);
        return narrow;
    }
    int64_t wide;
    memcpy(&wide, at, sizeof wide);
    return (size)wide;
}

/* These are compiled for each instruction set and precision. A result of -1 means out of memory. */
typedef struct {
    int (*pass)(Job *job);
    int (*second_moments)(const Moments *job);
    int (*transposed_product)(const Matrix *A, const Matrix *B, View shift, View out);
    void (*factor_blocks)(View blocks, double ridge, View out);
    void (*solve_blocks)(View factors, View x);
    void (*sweep)(Sweep *job);
} Kernels;

extern const Kernels baseline_single, baseline_double;

#if defined(__x86_64__)
#define HAS_X86_VECTORS
extern const Kernels avx2_single, avx2_double, avx512_single, avx512_double;
#endif

#endif
