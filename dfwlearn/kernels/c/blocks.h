/* Cholesky factors of many small blocks, with a lane for each block, so that no step is too short
   for a vector. kernels/blocks.py is the reference.

   The factors of GROUP blocks lie together, row after row of the lower triangle, with the blocks
   side by side in each entry. The diagonal is stored inverted. */

#define EPSILON (REAL_BYTES == 4 ? 1.2e-7 : 2.3e-16)

INLINE real *triangle_row(real *factors, size i) { return factors + i * (i + 1) / 2 * GROUP; }

/* Return `start` less the products of the first `count` entries of two rows. */
INLINE vector less_products(vector start, const real *first, const real *second, size count)
{
    vector odd = filled(0); /* a second sum halves the wait for each */
    size p = 0;
    for (; p + 1 < count; p += 2) {
        start -= AT(first + p * GROUP) * AT(second + p * GROUP);
        odd -= AT(first + (p + 1) * GROUP) * AT(second + (p + 1) * GROUP);
    }
    if (p < count) odd -= AT(first + p * GROUP) * AT(second + p * GROUP);
    return start + odd;
}

KERNEL void factor_lanes(real *factors, size width, real ridge)
{
    for (size i = 0; i < width; i++) {
        real *row = triangle_row(factors, i);
        for (size j = 0; j < i; j++) {
            const real *above = triangle_row(factors, j);
            AT(row + j * GROUP) = less_products(AT(row + j * GROUP), row, above, j) * AT(above + j * GROUP);
        }
        /* What rounding can take off a pivot is added, and none can be below that and the ridge. */
        const vector diagonal = AT(row + i * GROUP), floor = ridge + (real)(width * EPSILON) * diagonal;
        const vector pivot = larger(less_products(diagonal + floor, row, row, i), floor);
        for (size lane = 0; lane < LANES; lane++) row[i * GROUP + lane] = (real)(1 / sqrt(pivot[lane]));
    }
}

/* `blocks` has the rows of one after those of another. Each gets the ridge on its diagonal. */
KERNEL void factor_blocks(View blocks, double ridge, View out)
{
    const size width = blocks.columns, count = blocks.rows / width;
    for (size group = 0; group < out.rows; group++) {
        real *factors = (real *)(void *)rows_of(out, group, 1).data;
        for (size i = 0; i < width; i++)
            for (size lane = 0; lane < GROUP; lane++) {
                const size block = least(group * GROUP + lane, count - 1); /* spare lanes repeat it */
                const View row = transposed(rows_of(blocks, block * width + i, 1));
                for (size j = 0; j <= i; j++)
                    triangle_row(factors, i)[j * GROUP + lane] = (real)number_at(&row, j);
            }
        for (size lane = 0; lane < GROUP; lane += LANES) factor_lanes(factors + lane, width, (real)ridge);
    }
}

KERNEL void solve_lanes(real *factors, size width, real *x)
{
    for (size i = 0; i < width; i++) {
        const real *row = triangle_row(factors, i);
        AT(x + i * GROUP) = less_products(AT(x + i * GROUP), row, x, i) * AT(row + i * GROUP);
    }
    for (size i = width - 1; i >= 0; i--) {
        const real *row = triangle_row(factors, i);
        const vector known = AT(x + i * GROUP) * AT(row + i * GROUP);
        AT(x + i * GROUP) = known;
        for (size j = 0; j < i; j++) AT(x + j * GROUP) -= known * AT(row + j * GROUP);
    }
}

/* Each row of `x` has the right-hand sides of a group, laid out like a row of its factors. */
KERNEL void solve_blocks(View factors, View x)
{
    for (size group = 0; group < x.rows; group++) {
        real *own = (real *)(void *)rows_of(factors, group, 1).data;
        real *sides = (real *)(void *)rows_of(x, group, 1).data;
        for (size lane = 0; lane < GROUP; lane += LANES)
            solve_lanes(own + lane, x.columns / GROUP, sides + lane);
    }
}
