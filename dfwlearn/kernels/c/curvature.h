/* Sums over the sparse curvatures of the outputs. kernels/curvature.py is the reference. */

#define DRAWN_ROWS 96 /* of one product, which then stay in the first cache */

/* For each output, add up h f f^T over its drawn entries h and their rows f of F. */
KERNEL int second_moments(const Moments *job)
{
    const size width = job->F.columns;
    const int is_sparse = job->H.pointers.data != NULL;
    Arena arena = {0};
    Tile F = tile_of(&arena, job->F), sums = new_tile(&arena, width, width);
    Tile drawn = new_tile(&arena, DRAWN_ROWS, width);
    for (size k = 0; k < job->cutoffs.rows && !arena.has_failed; k++) {
        const real cutoff = (real)number_at(&job->cutoffs, k);
        const View sizes = is_sparse ? job->H.values : transposed(rows_of(job->H.values, k, 1));
        const size stop = is_sparse ? index_at(&job->H.pointers, k + 1) : sizes.rows;
        memset(sums.data, 0, (size_t)(width * sums.stride) * sizeof(real));
        for (size e = is_sparse ? index_at(&job->H.pointers, k) : 0; e < stop;) {
            size count = 0;
            for (; e < stop && count < DRAWN_ROWS; e++) {
                const size row = is_sparse ? index_at(&job->H.indices, e) : e;
                const real h = (real)number_at(&sizes, e);
                if (!(h > cutoff * (real)number_at(&job->luck, row))) continue;
                const real root = (real)sqrt(h > cutoff ? h : cutoff);
                for (size j = 0; j < width; j += LANES)
                    AT(row_of(drawn, count) + j) = root * AT(row_of(F, row) + j);
                count++;
            }
            multiply(width, width, count, turned(drawn), drawn, sums, ACCUMULATE, NULL);
        }
        add_out(sums, rows_of(job->out, k * width, width));
    }
    free_tiles(&arena);
    return -arena.has_failed;
}

KERNEL void add_sparse_by_sparse(const Matrix *A, const Matrix *B, View out)
{
    Cursor cursor;
    for (size i = 0; i + 1 < A->pointers.rows; i++)
        for (open_row(&cursor, A, i); cursor.next < cursor.stop;) {
            const Entries left = next_entries(&cursor, A);
            const size stop = index_at(&B->pointers, i + 1);
            for (size e = index_at(&B->pointers, i); e < stop; e++) {
                char *column = out.data + index_at(&B->indices, e) * out.column_step;
                const real value = (real)number_at(&B->values, e);
                for (size a = 0; a < left.count; a++)
                    add_to(column + left.columns[a] * out.row_step, out.item, value * left.values[a]);
            }
        }
}

/* out += A^T (B - shift), for a sparse A. Only a dense B is shifted. */
KERNEL int transposed_product(const Matrix *A, const Matrix *B, View shift, View out)
{
    if (B->pointers.data) {
        add_sparse_by_sparse(A, B, out);
        return 0;
    }
    Arena arena = {0};
    Shift by = new_shift(&arena, &shift, out.columns);
    Tile sums = new_tile(&arena, out.rows, out.columns);
    Tile rows = new_tile(&arena, COPY_BLOCK, out.columns);
    Cursor cursor;
    for (size first = 0; first < B->values.rows && !arena.has_failed; first += COPY_BLOCK) {
        const size count = least(COPY_BLOCK, B->values.rows - first);
        copy_in(rows_of(B->values, first, count), &by, rows);
        for (size i = 0; i < count; i++)
            for (open_row(&cursor, A, first + i); cursor.next < cursor.stop;)
                scatter(next_entries(&cursor, A), row_of(rows, i), out.columns, sums);
    }
    if (!arena.has_failed) add_out(sums, out);
    free_tiles(&arena);
    return -arena.has_failed;
}
