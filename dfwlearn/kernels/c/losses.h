/* The losses of kernels/losses/ on one tile.

   The tile has a row for each output and a lane for each sample, so that a sum over outputs needs
   no sum across a vector. Each loss turns the scores into weighted residuals, and returns its value.
   Lanes beyond the last sample have no weight. */

#define MOST_ROWS 128 /* of X in a tile */
#define FACTORS 64    /* in a product, each at most 2, before its logarithm is taken */

typedef struct {
    size first, count; /* the samples */
    real w[MOST_ROWS];
} Samples;

#define EACH_VECTOR(i, samples) for (size i = 0; i < (samples)->count; i += LANES)

KERNEL double softmax(const Job *job, const Samples *samples, Tile scores)
{
    real top[MOST_ROWS], sums[MOST_ROWS], own[MOST_ROWS];
    EACH_VECTOR(i, samples) {
        AT(top + i) = AT(scores.data + i);
        AT(sums + i) = filled(0);
    }
    for (size k = 1; k < job->m; k++)
        EACH_VECTOR(i, samples) AT(top + i) = larger(AT(top + i), AT(row_of(scores, k) + i));
    for (size i = 0; i < samples->count; i++)
        own[i] = row_of(scores, index_at(&job->y.indices, samples->first + i))[i] - top[i];
    for (size k = 0; k < job->m; k++)
        EACH_VECTOR(i, samples) {
            vector power = exponential(AT(row_of(scores, k) + i) - AT(top + i));
            AT(row_of(scores, k) + i) = power;
            AT(sums + i) += power;
        }
    double value = 0;
    for (size i = 0; i < samples->count; i++)
        value += (double)samples->w[i] * (logarithm(sums[i]) - own[i]);
    EACH_VECTOR(i, samples) AT(sums + i) = AT(samples->w + i) / AT(sums + i);
    for (size k = 0; k < job->m; k++)
        EACH_VECTOR(i, samples) AT(row_of(scores, k) + i) *= AT(sums + i);
    for (size i = 0; i < samples->count; i++)
        row_of(scores, index_at(&job->y.indices, samples->first + i))[i] -= samples->w[i];
    return value;
}

KERNEL void negate_labels(const Matrix *y, const Samples *samples, Tile scores)
{
    for (size i = 0; i < samples->count; i++) {
        size stop = index_at(&y->pointers, samples->first + i + 1);
        for (size e = index_at(&y->pointers, samples->first + i); e < stop; e++)
            row_of(scores, index_at(&y->indices, e))[i] *= -1;
    }
}

/* With the sign of a label's score reversed, every entry z costs max(z, 0) + log(1 + exp(-|z|)). */
KERNEL double logistic(const Job *job, const Samples *samples, Tile scores)
{
    double value = 0;
    negate_labels(&job->y, samples, scores);
    for (size first = 0; first < job->m; first += FACTORS) {
        real positive[MOST_ROWS], products[MOST_ROWS];
        EACH_VECTOR(i, samples) {
            AT(positive + i) = filled(0);
            AT(products + i) = filled(1);
        }
        for (size k = first; k < least(first + FACTORS, job->m); k++)
            EACH_VECTOR(i, samples) {
                vector z = AT(row_of(scores, k) + i);
                vector power = exponential(-magnitude(z)), total = 1 + power;
                bits is_negative = (bits)(z < 0);
                AT(positive + i) += (vector)((bits)z & ~is_negative);
                AT(products + i) *= total;
                bits odds = ((bits)power & is_negative) | ((bits)filled(1) & ~is_negative);
                AT(row_of(scores, k) + i) = AT(samples->w + i) * (vector)odds / total;
            }
        for (size i = 0; i < samples->count; i++)
            value += (double)samples->w[i] * (positive[i] + logarithm(products[i]));
    }
    negate_labels(&job->y, samples, scores);
    return value;
}

typedef struct {
    vector value, slope, curvature;
} Terms;

INLINE Terms huber(vector error, vector delta)
{
    vector slope = smaller(larger(error, -delta), delta);
    vector share = delta / larger(magnitude(error), delta);
    return (Terms){slope * (error - (real)0.5 * slope), slope, share * share};
}

INLINE Terms poisson(vector z, vector y)
{
    z = smaller(z, filled(MOST_EXPONENT));
    vector mean = exponential(z);
    return (Terms){mean - y * z, mean - y, mean};
}

INLINE Terms tweedie(vector z, vector y, double power)
{
    const real q = (real)(2 - power), rest = (real)(power - 1);
    vector rising = exponential(smaller(q * z, filled(MOST_EXPONENT)));
    vector falling = y * exponential(smaller(-rest * z, filled(MOST_EXPONENT)));
    vector first = q > 0 ? rising * (1 / q) : larger(z, filled(-MOST_EXPONENT));
    return (Terms){first + falling * (1 / rest), rising - falling, q * rising + rest * falling};
}

/* The loss of scores z and their numbers y, less its constant, and its derivatives. */
INLINE Terms terms_of(Loss loss, double parameter, vector z, vector y)
{
    if (loss == POISSON) return poisson(z, y);
    if (loss == TWEEDIE) return tweedie(z, y, parameter);
    if (loss == HUBER) return huber(z - y, filled((real)parameter));
    return (Terms){(real)0.5 * (z - y) * (z - y), z - y, filled(1)};
}

/* `targets` is laid out like the scores, and has been shifted. H is filled unless h is NULL. */
INLINE double each_number(Loss loss, const Job *job, const Samples *samples, Tile scores,
                          Tile targets, Tile H, real *h)
{
    const double parameter = job->parameter;
    real values[MOST_ROWS];
    EACH_VECTOR(i, samples) {
        AT(values + i) = filled(0);
        if (h) AT(h + i) = filled(0);
    }
    for (size k = 0; k < job->m; k++) {
        real factor = (real)(1 / number_at(&job->y_scale, k));
        EACH_VECTOR(i, samples) {
            vector y = factor * AT(row_of(targets, k) + i), w = AT(samples->w + i);
            Terms terms = terms_of(loss, parameter, AT(row_of(scores, k) + i), y);
            AT(values + i) += terms.value;
            AT(row_of(scores, k) + i) = w * terms.slope;
            if (h) AT(h + i) += AT(row_of(H, k) + i) = w * terms.curvature;
        }
    }
    double value = 0;
    for (size i = 0; i < samples->count; i++) value += (double)samples->w[i] * values[i];
    return value;
}

/* Each call is compiled for its own loss. */
KERNEL double numbers(const Job *job, const Samples *samples, Tile scores, Tile y, Tile H, real *h)
{
    switch (job->loss) {
    case HUBER: return each_number(HUBER, job, samples, scores, y, H, h);
    case POISSON: return each_number(POISSON, job, samples, scores, y, H, h);
    case TWEEDIE: return each_number(TWEEDIE, job, samples, scores, y, H, h);
    default: return each_number(SQUARED, job, samples, scores, y, H, h);
    }
}

/* Fill H with the second derivative for each score, and h with each sample's sum of those.
   For a probability p that is w p (1 - p), and the residual's size is w p or w (1 - p). */
KERNEL void variances(const Job *job, const Samples *samples, Tile residuals, Tile H, real *h)
{
    real inverse[MOST_ROWS];
    for (size i = 0; i < whole_vectors(samples->count); i++)
        inverse[i] = samples->w[i] > LEAST_WEIGHT ? 1 / samples->w[i] : 0;
    EACH_VECTOR(i, samples) AT(h + i) = filled(0);
    for (size k = 0; k < job->m; k++)
        EACH_VECTOR(i, samples) {
            vector share = magnitude(AT(row_of(residuals, k) + i));
            vector variance = larger(share * (1 - share * AT(inverse + i)), filled(0));
            AT(row_of(H, k) + i) = variance;
            AT(h + i) += variance;
        }
}

/* Fill C, with a row for each sample, with the root of its weight times its probabilities. */
KERNEL void softmax_coupling(const Job *job, const Samples *samples, Tile residuals, Tile C)
{
    transpose(residuals, job->m, samples->count, C);
    for (size i = 0; i < samples->count; i++) {
        real w = samples->w[i], factor = w > LEAST_WEIGHT ? (real)(1 / sqrt(w)) : 0;
        row_of(C, i)[index_at(&job->y.indices, samples->first + i)] += w;
        for (size k = 0; k < job->m; k += LANES) AT(row_of(C, i) + k) *= factor;
    }
}
