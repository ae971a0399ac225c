/* Products of tiles that are in cache, with the sums held in registers.

   Twelve sums hide the latency of a multiply-add and leave four of AVX2's registers for operands.
   AVX-512 has twice the registers, and twice the sums then need a third fewer loads each.
   Every block size is a constant after inlining, so that the loops over a block unroll. */

#define BLOCK_ROWS 6 /* by BLOCK_VECTORS, in `multiply` */
#define BLOCK_VECTORS (VECTOR_BYTES == 64 ? 4 : 2)
#define DOT_ROWS 4   /* by DOT_COLUMNS, in `dots` */
#define DOT_COLUMNS 3
#define RUN 8 /* vectors of a row, in the sparse products */

/* The left factor of a product, which may be a transposed tile. */
typedef struct {
    const real *data;
    size row_step, column_step;
} Factor;

INLINE Factor as_is(Tile A) { return (Factor){A.data, A.stride, 1}; }

INLINE Factor turned(Tile A) { return (Factor){A.data, 1, A.stride}; }

/* Each step of a product prefetches a little of the next rows of X, which hides their latency. */
typedef struct {
    uintptr_t address, step;
} Prefetch;

typedef enum { OVERWRITE, ACCUMULATE } Mode;

/* Return how many of the items that are left go into the next block. The last two blocks share
   theirs evenly, since a thin block is slow. */
INLINE size next_block(size left, size most)
{
    return left >= 2 * most ? most : left > most ? left / 2 : left;
}

INLINE void multiply_block(const int rows, const int vectors, size depth, Factor A, Tile B, Tile C,
                           Mode mode, Prefetch *prefetch)
{
    vector sums[BLOCK_ROWS][BLOCK_VECTORS];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++) sums[i][j] = filled(0);
    Prefetch ahead = *prefetch;
    for (size k = 0; k < depth; k++) {
        __builtin_prefetch((const void *)ahead.address, 0, 2);
        ahead.address += ahead.step;
        vector right[BLOCK_VECTORS];
        UNROLLED for (int j = 0; j < vectors; j++) right[j] = AT(row_of(B, k) + j * LANES);
        UNROLLED for (int i = 0; i < rows; i++) {
            real left = A.data[i * A.row_step + k * A.column_step];
            UNROLLED for (int j = 0; j < vectors; j++) sums[i][j] += left * right[j];
        }
    }
    *prefetch = ahead;
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++) {
            real *to = row_of(C, i) + j * LANES;
            if (mode == ACCUMULATE) sums[i][j] += AT(to);
            AT(to) = sums[i][j];
        }
}

INLINE void multiply_strip(size rows, const int vectors, size depth, Factor A, Tile B, Tile C,
                           Mode mode, Prefetch *prefetch)
{
    while (rows > 0) {
        size count = next_block(rows, BLOCK_ROWS);
        switch (count) {
        case 1: multiply_block(1, vectors, depth, A, B, C, mode, prefetch); break;
        case 2: multiply_block(2, vectors, depth, A, B, C, mode, prefetch); break;
        case 3: multiply_block(3, vectors, depth, A, B, C, mode, prefetch); break;
        case 4: multiply_block(4, vectors, depth, A, B, C, mode, prefetch); break;
        case 5: multiply_block(5, vectors, depth, A, B, C, mode, prefetch); break;
        default: multiply_block(6, vectors, depth, A, B, C, mode, prefetch);
        }
        rows -= count;
        A.data += rows ? count * A.row_step : 0;
        C.data += count * C.stride;
    }
}

/* C = A B, or C += A B, for a rows x depth A. The columns of C are written in whole vectors. */
KERNEL void multiply(size rows, size columns, size depth, Factor A, Tile B, Tile C, Mode mode,
                     Prefetch *prefetch)
{
    Prefetch none = {(uintptr_t)B.data, 0};
    prefetch = prefetch ? prefetch : &none;
    for (size left = whole_vectors(columns) / LANES; left > 0;) {
        size count = next_block(left, BLOCK_VECTORS);
        if (count == BLOCK_VECTORS)
            multiply_strip(rows, BLOCK_VECTORS, depth, A, B, C, mode, prefetch);
        else if (count == 1)
            multiply_strip(rows, 1, depth, A, B, C, mode, prefetch);
        else if (count == 2)
            multiply_strip(rows, 2, depth, A, B, C, mode, prefetch);
        else
            multiply_strip(rows, BLOCK_VECTORS - 1, depth, A, B, C, mode, prefetch);
        left -= count;
        B.data += count * LANES;
        C.data += count * LANES;
    }
}

INLINE size multiply_steps(size rows, size columns, size depth)
{
    const size width = BLOCK_VECTORS * LANES;
    return (rows + BLOCK_ROWS - 1) / BLOCK_ROWS * ((columns + width - 1) / width) * depth;
}

INLINE void dots_block(const int columns, size depth, Tile A, Tile B, Tile C, Prefetch *prefetch)
{
    vector sums[DOT_ROWS][DOT_COLUMNS];
    UNROLLED for (int i = 0; i < DOT_ROWS; i++)
        UNROLLED for (int j = 0; j < columns; j++) sums[i][j] = filled(0);
    Prefetch ahead = *prefetch;
    for (size k = 0; k < depth; k += LANES) {
        __builtin_prefetch((const void *)ahead.address, 0, 2);
        ahead.address += ahead.step;
        vector right[DOT_COLUMNS];
        UNROLLED for (int j = 0; j < columns; j++) right[j] = AT(row_of(B, j) + k);
        UNROLLED for (int i = 0; i < DOT_ROWS; i++) {
            vector left = AT(row_of(A, i) + k);
            UNROLLED for (int j = 0; j < columns; j++) sums[i][j] += left * right[j];
        }
    }
    *prefetch = ahead;
    UNROLLED for (int i = 0; i < DOT_ROWS; i++)
        UNROLLED for (int j = 0; j < columns; j++) row_of(C, i)[j] = lane_sum(sums[i][j]);
}

/* C = A B^T, in whole blocks of DOT_ROWS rows. Unlike `multiply`, it pads no thin result. */
KERNEL void dots(size rows, size columns, size depth, Tile A, Tile B, Tile C, Prefetch *prefetch)
{
    for (size i = 0; i < rows; i += DOT_ROWS)
        for (size j = 0; j < columns;) {
            Tile left = {row_of(A, i), A.stride}, right = {row_of(B, j), B.stride};
            Tile result = {row_of(C, i) + j, C.stride};
            size count = columns - j == DOT_COLUMNS + 1 ? 2 : least(columns - j, DOT_COLUMNS);
            switch (count) {
            case 1: dots_block(1, depth, left, right, result, prefetch); break;
            case 2: dots_block(2, depth, left, right, result, prefetch); break;
            default: dots_block(3, depth, left, right, result, prefetch);
            }
            j += count;
        }
}

INLINE size dots_steps(size rows, size columns, size depth)
{
    size blocks = (rows + DOT_ROWS - 1) / DOT_ROWS * ((columns + DOT_COLUMNS - 1) / DOT_COLUMNS);
    return blocks * whole_vectors(depth) / LANES;
}

/* Some stored entries of one sparse row. */
typedef struct {
    size count;
    const size *columns;
    const real *values;
} Entries;

/* Where a run of vectors lies in a row. The rows of a borrowed tile have no padding, so its last
   vector ends with the row, and overlaps the one before. Both then compute the same numbers. */
typedef struct {
    size first, last;
} Run;

INLINE size place(Run run, const int j, const int vectors)
{
    return j == vectors - 1 ? run.last : run.first + j * LANES;
}

INLINE void gather_run(const int vectors, Run run, Entries row, Tile B, real *to)
{
    vector sums[RUN];
    UNROLLED for (int j = 0; j < vectors; j++) sums[j] = AT(to + place(run, j, vectors));
    for (size e = 0; e < row.count; e++) {
        const real *right = row_of(B, row.columns[e]), value = row.values[e];
        UNROLLED for (int j = 0; j < vectors; j++) sums[j] += value * AT(right + place(run, j, vectors));
    }
    UNROLLED for (int j = 0; j < vectors; j++) AT(to + place(run, j, vectors)) = sums[j];
}

INLINE void scatter_run(const int vectors, Run run, Entries row, Tile C, const real *from)
{
    vector held[RUN];
    UNROLLED for (int j = 0; j < vectors; j++) held[j] = AT(from + place(run, j, vectors));
    for (size e = 0; e < row.count; e++) {
        real *to = row_of(C, row.columns[e]), value = row.values[e];
        const vector last = AT(to + run.last) + value * held[vectors - 1];
        UNROLLED for (int j = 0; j < vectors - 1; j++) AT(to + run.first + j * LANES) += value * held[j];
        AT(to + run.last) = last;
    }
}

/* Call `function` on runs that cover the width of a tile, each with a constant length. */
#define EACH_RUN(function, width, row, tile, other)                                                \
    for (size first = 0, left = whole_vectors(width) / LANES; left > 0;) {                         \
        const size count = next_block(left, RUN);                                                  \
        const Run run = {first, least(first + count * LANES, (tile).stride) - LANES};              \
        switch (count) {                                                                           \
        case 1: function(1, run, row, tile, other); break;                                         \
        case 2: function(2, run, row, tile, other); break;                                         \
        case 3: function(3, run, row, tile, other); break;                                         \
        case 4: function(4, run, row, tile, other); break;                                         \
        case 5: function(5, run, row, tile, other); break;                                         \
        case 6: function(6, run, row, tile, other); break;                                         \
        case 7: function(7, run, row, tile, other); break;                                         \
        default: function(8, run, row, tile, other);                                               \
        }                                                                                          \
        first += count * LANES;                                                                    \
        left -= count;                                                                             \
    }

/* to += row B */
KERNEL void gather(Entries row, Tile B, size width, real *to) { EACH_RUN(gather_run, width, row, B, to) }

/* C += row^T from */
KERNEL void scatter(Entries row, const real *from, size width, Tile C)
{
    EACH_RUN(scatter_run, width, row, C, from)
}

/* Return the dot product of two rows; the second is padded with zeros. */
INLINE real dot(const real *left, const real *right, size width)
{
    vector sum = filled(0);
    for (size j = 0; j < width; j += LANES) sum += AT(left + j) * AT(right + j);
    return lane_sum(sum);
}
