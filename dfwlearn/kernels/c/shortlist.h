/* Shortlists: drawing them from a tile of residuals, and the loss of one row on its list.
   kernels/shortlist.py is the reference. */

#define LABEL (-1.0f) /* the weight that marks a row's own label */
#define DOTS 4        /* entries whose scores are computed together, to hide the latency of each */

/* The work space of `draw`. */
typedef struct {
    Tile amounts;    /* laid out like the residuals */
    Listed *entries; /* room for every output of each of LANES samples */
    size capacity;   /* of job->drawn */
} Draw;

INLINE vector where(bits holds, vector a, vector b)
{
    return (vector)(((bits)a & holds) | ((bits)b & ~holds));
}

/* Set the amounts of the labels to 1, and all others to 0. */
INLINE void mark_labels(const Job *job, const Samples *samples, Tile amounts)
{
    memset(amounts.data, 0, (size_t)(job->m * amounts.stride) * sizeof(real));
    for (size i = 0; i < samples->count; i++) {
        size row = samples->first + i;
        size start = job->loss == SOFTMAX ? row : index_at(&job->y.pointers, row);
        size stop = job->loss == SOFTMAX ? row + 1 : index_at(&job->y.pointers, row + 1);
        for (size e = start; e < stop && samples->w[i] > 0; e++)
            row_of(amounts, index_at(&job->y.indices, e))[i] = 1;
    }
}

/* Move the entries of `count` samples from the work space to the job. Return -1 without memory. */
KERNEL int append_lists(Job *job, size first, size count, const size *lengths, Draw *space)
{
    for (size i = 0; i < count; i++) {
        if (!lengths[i]) continue;
        if (job->n_drawn + lengths[i] > space->capacity) {
            space->capacity = 2 * (job->n_drawn + lengths[i]);
            Listed *grown = realloc(job->drawn, (size_t)space->capacity * sizeof(Listed));
            if (!grown) return -1;
            job->drawn = grown;
        }
        size_t bytes = (size_t)lengths[i] * sizeof(Listed);
        memcpy(job->drawn + job->n_drawn, space->entries + i * job->m, bytes);
        job->n_drawn += lengths[i];
        add_to(rows_of(job->lengths, first + i, 1).data, job->lengths.item, (real)lengths[i]);
    }
    return 0;
}

/* Draw the samples' lists, and take the lists' own residuals off those of the whole loss. */
KERNEL int draw(Job *job, const Samples *samples, Tile residuals, Draw *space)
{
    const size m = job->m;
    const real is_softmax = job->loss == SOFTMAX;
    mark_labels(job, samples, space->amounts);
    EACH_VECTOR(first, samples) {
        const size count = least(LANES, samples->count - first);
        const vector w = AT(samples->w + first);
        size lengths[LANES] = {0};
        vector marks = filled(0), total = filled(0);
        for (size i = 0; i < count; i++)
            marks[i] = (real)number_at(&job->luck, samples->first + first + i);
        for (size k = 0; k < m; k++) {
            real *residual = row_of(residuals, k) + first, *amount = row_of(space->amounts, k) + first;
            const bits is_label = (bits)(AT(amount) > 0);
            /* A weighted probability. A label of the logistic loss has no error on its list. */
            const vector whole = where(is_label, (AT(residual) + w) * is_softmax, AT(residual));
            const real rate = (real)number_at(&job->rates, k);
            const vector chance = where(is_label, filled(1), smaller(whole * rate, filled(1)));
            marks += chance;
            const bits is_drawn = (bits)(marks >= 1);
            const vector ones = where(is_drawn, filled(1), filled(0));
            marks -= ones;
            AT(residual) = whole;
            if (!(lane_sum(ones) > 0)) continue;
            const vector weights = ones / where(is_drawn, chance, filled(1));
            total += AT(amount) = whole * weights;
            const vector listed = where(is_label, filled(LABEL), weights);
            for (size i = 0; i < count; i++) {
                space->entries[i * m + lengths[i]] = (Listed){(int32_t)k, (float)listed[i]};
                lengths[i] += is_drawn[i] & 1;
            }
        }
        /* A label that the model rules out can be alone on its list, with an amount of 0. */
        for (size i = 0; i < count && is_softmax; i++)
            if (w[i] > 0 && !(total[i] > LEAST_WEIGHT)) {
                size label = index_at(&job->y.indices, samples->first + first + i);
                total[i] = row_of(space->amounts, label)[first + i] = w[i];
            }
        vector factor = filled(1);
        if (is_softmax) factor = w / larger(total, filled(LEAST_WEIGHT));
        for (size k = 0; k < m; k++)
            AT(row_of(residuals, k) + first) -= factor * AT(row_of(space->amounts, k) + first);
        if (append_lists(job, samples->first + first, count, lengths, space) < 0) return -1;
    }
    return 0;
}

/* Fill `scores`, which has room for DOTS more, with the products of z and some rows of Q. */
INLINE void listed_scores(const real *z, Tile Q, size width, size count, const size *outputs,
                          real *scores)
{
    for (size e = 0; e < count; e += DOTS) {
        vector sums[DOTS];
        const real *rows[DOTS];
        UNROLLED for (int a = 0; a < DOTS; a++) {
            sums[a] = filled(0);
            rows[a] = row_of(Q, outputs[least(e + a, count - 1)]);
        }
        for (size j = 0; j < width; j += LANES)
            UNROLLED for (int a = 0; a < DOTS; a++) sums[a] += AT(z + j) * AT(rows[a] + j);
        UNROLLED for (int a = 0; a < DOTS; a++) scores[e + a] = lane_sum(sums[a]);
    }
}

/* These turn the scores of a list into residuals, and return its loss. The weights are padded with
   zeros to whole vectors, and the scores with finite numbers. */

INLINE real listed_softmax(size count, const real *weights, real w, real *scores)
{
    real top = scores[0], own = 0;
    for (size e = 0; e < count; e++) {
        top = scores[e] > top ? scores[e] : top;
        own = weights[e] < 0 ? scores[e] : own;
    }
    vector sums = filled(0);
    for (size e = 0; e < count; e += LANES) {
        vector exponents = smaller(AT(scores + e) - top, filled(0));
        sums += AT(scores + e) = magnitude(AT(weights + e)) * exponential(exponents);
    }
    real sum = lane_sum(sums);
    for (size e = 0; e < count; e += LANES)
        AT(scores + e) = w * (AT(scores + e) * (1 / sum) + smaller(AT(weights + e), filled(0)));
    return logarithm(sum) + (top - own);
}

/* Return log(1 + x) for x from 0 to 1, as 2 atanh(x / (2 + x)). */
INLINE vector log_of_one_plus(vector x)
{
    vector t = x / (2 + x), series = filled(0);
    UNROLLED for (int power = 2 * (TAYLOR_DEGREE + 3) - 1; power > 0; power -= 2)
        series = series * (t * t) + (real)(2.0 / power);
    return series * t;
}

INLINE real listed_logistic(size count, const real *weights, real w, real *scores)
{
    vector values = filled(0);
    for (size e = 0; e < count; e += LANES) {
        vector weight = AT(weights + e);
        vector z = (vector)((bits)AT(scores + e) ^ ((bits)weight & (bits)filled(-0.0f)));
        vector power = exponential(-magnitude(z));
        bits is_negative = (bits)(z < 0);
        values += magnitude(weight) * ((vector)((bits)z & ~is_negative) + log_of_one_plus(power));
        bits odds = ((bits)power & is_negative) | ((bits)filled(1) & ~is_negative);
        AT(scores + e) = w * weight * (vector)odds / (1 + power);
    }
    return lane_sum(values);
}
