/* The fused pass: each tile of rows goes from X to its scores and back while it is in cache.
   job.h names the parts. */

#define TILE_BYTES (192 * 1024) /* of X and the scores; the rest of the second cache holds factors */
#define ROW_GRAIN (VECTOR_BYTES == 64 ? 64 : 32) /* whole blocks of `multiply` */
#define LANE_SUM_STEPS 8        /* what adding up a vector costs, in multiply-adds */
#define BATCH 64                /* stored entries that are converted at a time */
#define WORTH_A_COPY 32         /* stored entries of a column: aligned rows then repay copying */
#define AHEAD 4                 /* stored entries, which take about as long as a cache miss */

/* Names that end in T hold the transpose of what job.h calls so. */
typedef struct {
    Job *job;
    size height;         /* the rows of a tile */
    size k, rank;        /* the columns of P and of Q */
    size width_S, width_V, width_F;
    int is_sparse, uses_dots, needs_h, has_failed;
    Shift x_shift, y_shift;
    Tile P, offset, Qb, V;                    /* the operands; P and V may be transposed */
    Tile X, Z, ZT, RT, HT, S, ST, Y, YT, hF;  /* one tile's */
    Tile XS, S_sums, RF, HF, FhF, coupling;   /* the sums; XS is transposed for a dense X */
    Tile list;                                /* one row's scores, and then their weights */
    size *outputs;                            /* and which they are */
    Draw draw;
    real h[MOST_ROWS];
    Samples samples;
    Prefetch prefetch;
} Work;

KERNEL void set_sizes(Work *work, Job *job)
{
    work->job = job;
    work->k = job->P.columns;
    work->rank = job->Q.columns;
    work->is_sparse = job->X.pointers.data != NULL;
    work->width_S = job->XS.columns;
    work->width_V = work->width_S - job->appends_h - job->HT.rows;
    work->width_F = job->RF.columns;
    work->needs_h = job->appends_h || job->HF.data || job->FhF.data || job->h.data || job->HT.data;
    size by_dots = work->k * (job->d + LANE_SUM_STEPS * LANES);
    work->uses_dots = !work->is_sparse && by_dots < whole_vectors(work->k) * job->d;
    size row = 1 + (work->is_sparse ? 0 : job->d) + (job->is_masked ? 0 : job->m);
    /* Factors that do not stay in the cache are read for each tile, so a tile is no smaller. */
    size factors = (work->is_sparse ? 0 : job->d) * (work->k + work->width_S) + job->m * work->rank;
    size entries = factors > TILE_BYTES / REAL_BYTES ? 2 * factors : TILE_BYTES / REAL_BYTES;
    size grains = entries / (row * ROW_GRAIN);
    work->height = least(MOST_ROWS, ROW_GRAIN * (grains ? grains : 1));
}

KERNEL void allocate(Work *work, Arena *arena)
{
    const Job *job = work->job;
    const size d = job->d, m = job->m, height = work->height, f = work->width_F;
    const int is_observed = job->is_masked;

    const View *pointers = &job->X.pointers;
    if (work->is_sparse && index_at(pointers, job->n) - index_at(pointers, 0) < WORTH_A_COPY * d) {
        work->P = borrowed(job->P);
        work->XS = borrowed(job->XS);
    }
    if (!work->P.data) work->P = tile_of(arena, work->uses_dots ? transposed(job->P) : job->P);
    work->offset = tile_of(arena, transposed(job->offset));
    work->Qb = new_tile(arena, job->Q.rows, work->rank + 1);
    if (job->Q.data && work->Qb.data) {
        copy_in(job->Q, NULL, work->Qb);
        copy_in(job->b, NULL, (Tile){work->Qb.data + work->rank, work->Qb.stride});
    }
    if (is_observed && is_same(job->V, job->Q))
        work->V = work->Qb; /* whose rows are in cache when they are needed again */
    else
        work->V = tile_of(arena, is_observed ? job->V : transposed(job->V));
    /* F and the model's columns start anywhere, so a vector of them can reach past the ones. */
    work->Z = new_tile(arena, height, work->k + 1 + LANES);
    work->S = new_tile(arena, height, work->width_S);
    work->hF = new_tile(arena, height, f);
    work->RF = new_tile(arena, job->RF.rows, f);
    work->HF = new_tile(arena, job->HF.rows, f);
    work->FhF = new_tile(arena, job->FhF.rows, f);
    if (work->is_sparse) {
        if (!work->XS.data) work->XS = new_tile(arena, job->XS.rows, work->width_S);
        work->S_sums = new_tile(arena, 1, work->width_S);
    } else {
        work->x_shift = new_shift(arena, &job->x_shift, d);
        work->X = new_tile(arena, height, d);
        work->XS = new_tile(arena, work->width_S, d);
    }
    if (is_observed && job->loss < SQUARED) {
        work->list = new_tile(arena, 2, m + LANES + DOTS);
        work->outputs = (size *)(void *)new_tile(arena, 1, m * 8 / REAL_BYTES).data;
    }
    if (is_observed) return;
    if (job->luck.data) {
        work->draw.amounts = new_tile(arena, m, height);
        work->draw.entries = (Listed *)(void *)new_tile(arena, LANES, m * 8 / REAL_BYTES).data;
    }
    work->ZT = new_tile(arena, work->rank + 1, height);
    work->RT = new_tile(arena, m + 1, height); /* h may follow */
    work->ST = job->V.data ? new_tile(arena, work->width_S, height) : work->RT;
    if (job->HT.data && work->ST.data)
        work->HT = (Tile){row_of(work->ST, work->width_V), work->ST.stride};
    else
        work->HT = new_tile(arena, work->needs_h ? m : 0, height);
    if (job->y.values.data || job->coupling.data) work->Y = new_tile(arena, height, m);
    if (job->coupling.data) work->coupling = new_tile(arena, m, m);
    if (job->y.values.data) {
        work->y_shift = new_shift(arena, &job->y_shift, m);
        work->YT = new_tile(arena, m, height);
    }
}

/* Spread the next tile of a row-major X over the steps of this one's two products with X. */
KERNEL void plan_prefetch(Work *work)
{
    const View *X = &work->job->X.values;
    size count = work->samples.count, next = work->samples.first + count, d = X->columns;
    size steps = 1 + multiply_steps(work->width_S, d, count);
    steps += work->uses_dots ? dots_steps(count, work->k, d) : multiply_steps(count, work->k, d);
    size bytes = X->row_step == d * X->item ? least(count, X->rows - next) * X->row_step : 0;
    work->prefetch.address = (uintptr_t)X->data + (uintptr_t)(next * X->row_step);
    work->prefetch.step = (uintptr_t)least(CACHE_LINE, (bytes + steps - 1) / steps);
}

/* Reads the stored entries of one row of a CSR matrix, a batch at a time. */
typedef struct {
    size next, stop;
    size columns[BATCH];
    real values[BATCH];
} Cursor;

INLINE void open_row(Cursor *cursor, const Matrix *A, size row)
{
    cursor->next = index_at(&A->pointers, row);
    cursor->stop = index_at(&A->pointers, row + 1);
}

INLINE Entries next_entries(Cursor *cursor, const Matrix *A)
{
    size count = least(BATCH, cursor->stop - cursor->next);
    for (size e = 0; e < count; e++) {
        cursor->columns[e] = index_at(&A->indices, cursor->next + e);
        cursor->values[e] = (real)number_at(&A->values, cursor->next + e);
    }
    cursor->next += count;
    return (Entries){count, cursor->columns, cursor->values};
}

/* Ask for the row of a tile that a later entry of A will pick, if there is such an entry. */
INLINE void prefetch_row(const Matrix *A, size entry, Tile B)
{
    if (entry >= index_at(&A->pointers, A->pointers.rows - 1)) return;
    const real *row = row_of(B, index_at(&A->indices, entry));
    for (size j = 0; j < B.stride; j += CACHE_LINE / REAL_BYTES) __builtin_prefetch(row + j);
}

/* Z = X P - offset, and the ones. */
KERNEL void project(Work *work)
{
    const Job *job = work->job;
    const size first = work->samples.first, count = work->samples.count, k = work->k;
    if (work->is_sparse) {
        Cursor cursor;
        memset(work->Z.data, 0, (size_t)(count * work->Z.stride) * sizeof(real));
        for (size i = 0; i < count; i++)
            for (open_row(&cursor, &job->X, first + i); cursor.next < cursor.stop;)
                gather(next_entries(&cursor, &job->X), work->P, k, row_of(work->Z, i));
    } else {
        copy_in(rows_of(job->X.values, first, count), &work->x_shift, work->X);
        plan_prefetch(work);
        if (work->uses_dots)
            dots(count, k, job->d, work->X, work->P, work->Z, &work->prefetch);
        else
            multiply(count, k, job->d, as_is(work->X), work->P, work->Z, OVERWRITE, &work->prefetch);
    }
    for (size i = 0; i < count; i++) {
        real *z = row_of(work->Z, i);
        for (size j = 0; j < k; j += LANES) AT(z + j) -= AT(work->offset.data + j);
        z[k] = 1;
    }
}

INLINE Tile columns_from(Tile A, size first) { return (Tile){A.data + first, A.stride}; }

/* YT = (y - y_shift)^T. Only this tile of a sparse y is ever dense. */
KERNEL void read_targets(Work *work)
{
    const Job *job = work->job;
    const Samples *samples = &work->samples;
    if (!job->y.pointers.data) {
        copy_in(rows_of(job->y.values, samples->first, samples->count), &work->y_shift, work->Y);
        transpose(work->Y, samples->count, job->m, work->YT);
        return;
    }
    const double *shift = work->y_shift.whole;
    for (size k = 0; k < job->m; k++)
        EACH_VECTOR(i, samples) AT(row_of(work->YT, k) + i) = filled((real)-shift[k]);
    for (size i = 0; i < samples->count; i++) {
        size stop = index_at(&job->y.pointers, samples->first + i + 1);
        for (size e = index_at(&job->y.pointers, samples->first + i); e < stop; e++) {
            size k = index_at(&job->y.indices, e);
            row_of(work->YT, k)[i] = (real)(number_at(&job->y.values, e) - shift[k]);
        }
    }
}

/* From Z to S, and the sums over outputs, where every score counts. */
KERNEL double visit_all(Work *work)
{
    const Job *job = work->job;
    const Samples *samples = &work->samples;
    const size count = samples->count, m = job->m, f = work->width_F;
    const Tile F = columns_from(work->Z, job->first_of_F), RT = work->RT;

    if (job->Q.data) {
        transpose(columns_from(work->Z, work->k - work->rank), count, work->rank + 1, work->ZT);
        multiply(m, count, work->rank + 1, as_is(work->Qb), work->ZT, RT, OVERWRITE, NULL);
    } else {
        transpose(work->Z, count, m, RT);
    }

    double value;
    if (job->y.values.data) {
        read_targets(work);
        value = numbers(job, samples, RT, work->YT, work->HT, work->needs_h ? work->h : NULL);
    } else {
        value = job->loss == SOFTMAX ? softmax(job, samples, RT) : logistic(job, samples, RT);
        if (work->needs_h) variances(job, samples, RT, work->HT, work->h);
        if (job->luck.data && draw(work->job, samples, RT, &work->draw) < 0) work->has_failed = 1;
    }

    multiply(m, f, count, as_is(RT), F, work->RF, ACCUMULATE, NULL);
    if (job->HF.data) multiply(m, f, count, as_is(work->HT), F, work->HF, ACCUMULATE, NULL);
    if (job->coupling.data) {
        softmax_coupling(job, samples, RT, work->Y);
        multiply(m, m, count, turned(work->Y), work->Y, work->coupling, ACCUMULATE, NULL);
    }
    if (job->V.data) multiply(work->width_V, count, m, as_is(work->V), RT, work->ST, OVERWRITE, NULL);
    if (job->appends_h) memcpy(row_of(work->ST, work->width_V), work->h, (size_t)count * sizeof(real));
    if (work->is_sparse) transpose(work->ST, work->width_S, count, work->S);
    return value;
}

/* The same for the observed entries alone, one row at a time. */
KERNEL double visit_observed(Work *work)
{
    const Job *job = work->job;
    const Samples *samples = &work->samples;
    double value = 0;
    size columns[BATCH];
    real scores[BATCH] = {0}, targets[BATCH] = {0}, values[BATCH], residuals[BATCH], weights[BATCH];

    memset(work->S.data, 0, (size_t)(samples->count * work->S.stride) * sizeof(real));
    for (size i = 0; i < samples->count; i++) {
        const real *z = row_of(work->Z, i), *f = z + job->first_of_F, w = samples->w[i];
        real *s = row_of(work->S, i);
        size start = index_at(&job->y.pointers, samples->first + i);
        size stop = index_at(&job->y.pointers, samples->first + i + 1);
        work->h[i] = 0;
        for (size next = start; next < stop; next += BATCH) {
            size count = least(BATCH, stop - next);
            for (size e = 0; e < count; e++) {
                prefetch_row(&job->y, next + e + AHEAD, work->Qb);
                if (work->width_F) prefetch_row(&job->y, next + e + AHEAD, work->RF);
                size j = columns[e] = index_at(&job->y.indices, next + e);
                double target = number_at(&job->y.values, next + e) - number_at(&job->y_shift, j);
                scores[e] = dot(z + work->k - work->rank, row_of(work->Qb, j), work->rank + 1);
                targets[e] = (real)(target / number_at(&job->y_scale, j));
            }
            for (size e = 0; e < count; e += LANES) {
                Terms terms = terms_of(job->loss, job->parameter, AT(scores + e), AT(targets + e));
                AT(values + e) = terms.value;
                AT(residuals + e) = w * terms.slope;
                AT(weights + e) = w * terms.curvature;
            }
            for (size e = 0; e < count; e++) {
                value += (double)w * values[e];
                work->h[i] += weights[e];
            }
            Entries row = {count, columns, residuals};
            scatter(row, f, work->width_F, work->RF);
            if (job->HF.data) scatter((Entries){count, columns, weights}, f, work->width_F, work->HF);
            if (job->V.data)
                gather(row, work->V, work->width_V, s);
            else if (job->XS.data)
                for (size e = 0; e < count; e++) s[columns[e]] += residuals[e];
        }
        if (job->appends_h) s[work->width_V] = work->h[i];
    }
    return value;
}

/* The same for each row's shortlist. */
KERNEL double visit_listed(Work *work)
{
    const Job *job = work->job;
    const Samples *samples = &work->samples;
    real *scores = row_of(work->list, 0), *weights = row_of(work->list, 1);
    double value = 0;

    memset(work->S.data, 0, (size_t)(samples->count * work->S.stride) * sizeof(real));
    for (size i = 0; i < samples->count; i++) {
        const real *z = row_of(work->Z, i), w = samples->w[i];
        const size start = index_at(&job->y.pointers, samples->first + i);
        const size count = least(index_at(&job->y.pointers, samples->first + i + 1) - start, job->m);
        if (!count) continue;
        for (size e = 0; e < count; e++) {
            work->outputs[e] = index_at(&job->y.indices, start + e);
            weights[e] = (real)number_at(&job->y.values, start + e);
        }
        AT(weights + count) = AT(scores + count) = filled(0);
        const real *own = z + work->k - work->rank;
        listed_scores(own, work->Qb, work->rank + 1, count, work->outputs, scores);
        value += (double)w * (job->loss == SOFTMAX ? listed_softmax(count, weights, w, scores)
                                                   : listed_logistic(count, weights, w, scores));
        if (job->R.data) add_out((Tile){scores, 1}, rows_of(job->R, start, count));
        Entries row = {count, work->outputs, scores};
        gather(row, work->V, work->width_V, row_of(work->S, i));
        scatter(row, z + job->first_of_F, work->width_F, work->RF);
    }
    return value;
}

KERNEL void add_curvature(Work *work)
{
    const Job *job = work->job;
    const size count = work->samples.count, f = work->width_F;
    const Tile F = columns_from(work->Z, job->first_of_F);
    if (job->h.data)
        add_out((Tile){work->h, 1}, rows_of(job->h, work->samples.first, count));
    if (job->Z.data) add_out(work->Z, rows_of(job->Z, work->samples.first, count));
    if (job->HT.data)
        add_out(work->HT, transposed(rows_of(transposed(job->HT), work->samples.first, count)));
    if (!job->FhF.data) return;
    for (size i = 0; i < count; i++)
        for (size j = 0; j < f; j += LANES)
            AT(row_of(work->hF, i) + j) = work->h[i] * AT(row_of(F, i) + j);
    multiply(f, f, count, turned(F), work->hF, work->FhF, ACCUMULATE, NULL);
}

/* XS += X^T S */
KERNEL void back_project(Work *work)
{
    const Job *job = work->job;
    const size count = work->samples.count, width = work->width_S;
    if (!work->is_sparse) {
        Factor ST = job->is_masked ? turned(work->S) : as_is(work->ST);
        multiply(width, job->d, count, ST, work->X, work->XS, ACCUMULATE, &work->prefetch);
        return;
    }
    Cursor cursor;
    for (size i = 0; i < count; i++) {
        const real *s = row_of(work->S, i);
        for (size j = 0; j < width; j += LANES) AT(work->S_sums.data + j) += AT(s + j);
        for (open_row(&cursor, &job->X, work->samples.first + i); cursor.next < cursor.stop;)
            scatter(next_entries(&cursor, &job->X), s, width, work->XS);
    }
}

/* A sparse X is shifted after the products: XS -= x_shift S_sums. */
KERNEL void shift_back_projection(Work *work)
{
    const Job *job = work->job;
    for (size j = 0; j < job->XS.rows && job->x_shift.data; j++) {
        const real shift = -(real)number_at(&job->x_shift, j);
        scatter((Entries){1, &j, &shift}, work->S_sums.data, work->width_S, work->XS);
    }
}

KERNEL int fused_pass(Job *job)
{
    Arena arena = {0};
    Work work = {0};
    set_sizes(&work, job);
    allocate(&work, &arena);
    if (arena.has_failed) {
        free_tiles(&arena);
        return -1;
    }
    Samples *samples = &work.samples;
    for (samples->first = 0; samples->first < job->n; samples->first += work.height) {
        samples->count = least(work.height, job->n - samples->first);
        memset(samples->w, 0, sizeof samples->w);
        for (size i = 0; i < samples->count; i++)
            samples->w[i] = job->w.data ? (real)number_at(&job->w, samples->first + i) : 1;

        project(&work);
        if (!job->is_masked)
            job->value += visit_all(&work);
        else
            job->value += job->loss < SQUARED ? visit_listed(&work) : visit_observed(&work);
        add_curvature(&work);
        if (job->XS.data) back_project(&work);
    }
    if (work.is_sparse) shift_back_projection(&work);
    add_out(work.XS, work.is_sparse ? job->XS : transposed(job->XS));
    add_out(work.RF, job->RF);
    add_out(work.HF, job->HF);
    add_out(work.FhF, job->FhF);
    add_out(work.coupling, job->coupling);
    free_tiles(&arena);
    return -work.has_failed;
}
