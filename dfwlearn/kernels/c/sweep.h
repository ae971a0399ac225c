/* One reading of some long vectors. kernels/sweep.py is the reference. */

#define STRETCH 1024 /* entries of the result that stay in the first cache while they are used */

/* Return how much of a stretch an operand has; it counts as 0 beyond its end. */
INLINE size covered(Operand operand, size first, size count)
{
    return operand.length <= first ? 0 : least(count, operand.length - first);
}

INLINE double stretch_dot(const real *left, const real *right, size count)
{
    vector even = filled(0), odd = filled(0);
    size i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES) {
        even += AT(left + i) * AT(right + i);
        odd += AT(left + i + LANES) * AT(right + i + LANES);
    }
    real sum = lane_sum(even + odd);
    for (; i < count; i++) sum += left[i] * right[i];
    return sum;
}

KERNEL void sweep(Sweep *job)
{
    for (size first = job->start; first < job->stop; first += STRETCH) {
        const size count = least(STRETCH, job->stop - first);
        real *result = (real *)job->result + first;
        if (job->n_terms) {
            real sums[STRETCH]; /* since the result may be one of the terms */
            memset(sums, 0, (size_t)count * sizeof(real));
            for (size t = 0; t < job->n_terms; t++) {
                const real *term = job->terms[t].data, factor = (real)job->terms[t].number;
                const size own = covered(job->terms[t], first, count);
                for (size i = 0; i < own; i++) sums[i] += factor * term[first + i];
            }
            memcpy(result, sums, (size_t)count * sizeof(real));
        }
        for (Operand *other = job->others; other < job->others + job->n_others; other++) {
            const size own = covered(*other, first, count);
            if (own) other->number += stretch_dot(result, (const real *)other->data + first, own);
        }
    }
}
