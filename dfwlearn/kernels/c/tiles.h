/* Work space in the working precision, and the copies between it and NumPy's arrays. */

#include <stdlib.h>

#define CACHE_LINE 64
#define ALIASING_BYTES 512 /* rows a multiple of this apart compete for a few sets of the cache */
#define COPY_BLOCK 16      /* rows of a transposing copy, so that both sides use whole lines */
#define MOST_TILES 40      /* more than a pass allocates */

/* A row-major matrix whose rows are padded with zeros to whole vectors. */
typedef struct {
    real *data;
    size stride;
} Tile;

typedef struct {
    void *blocks[MOST_TILES];
    int count, has_failed;
} Arena;

INLINE real *row_of(Tile A, size i) { return A.data + i * A.stride; }

KERNEL Tile new_tile(Arena *arena, size rows, size columns)
{
    size stride = whole_vectors(columns);
    if (stride * REAL_BYTES % ALIASING_BYTES == 0) stride += CACHE_LINE / REAL_BYTES;
    size_t bytes;
    char *block = NULL;
    if (!__builtin_mul_overflow(rows + 1, stride * REAL_BYTES + CACHE_LINE, &bytes))
        block = calloc(bytes, 1);
    if (!block) {
        arena->has_failed = 1;
        return (Tile){NULL, stride};
    }
    arena->blocks[arena->count++] = block;
    return (Tile){(real *)(void *)(block + (-(uintptr_t)block % CACHE_LINE)), stride};
}

KERNEL void free_tiles(Arena *arena)
{
    while (arena->count) free(arena->blocks[--arena->count]);
}

/* What to take off each column as it is copied. In single precision it also comes as a head and a
   tail, so that a large shift of single-precision rows loses no digit and needs no conversion. */
typedef struct {
    double *whole;
    real *head, *tail;
} Shift;

KERNEL Shift new_shift(Arena *arena, const View *values, size count)
{
    Tile parts = new_tile(arena, 2, count);
    Tile whole = new_tile(arena, 1, count * (8 / REAL_BYTES));
    if (arena->has_failed) return (Shift){NULL, NULL, NULL};
    Shift shift = {(double *)(void *)whole.data, row_of(parts, 0), row_of(parts, 1)};
    for (size j = 0; j < count && values->data; j++) {
        shift.whole[j] = number_at(values, j);
        shift.head[j] = (real)shift.whole[j];
        shift.tail[j] = (real)(shift.whole[j] - shift.head[j]);
    }
    return shift;
}

INLINE double entry(const char *at, size item)
{
    return item == 4 ? (double)read_float(at) : read_double(at);
}

/* The compiler turns each of these loops into vector code. */
INLINE void copy_row(const char *restrict from, size item, size count, const Shift *shift,
                     real *restrict to)
{
    if (!shift && item == 4)
        for (size j = 0; j < count; j++) to[j] = (real)read_float(from + 4 * j);
    else if (!shift)
        for (size j = 0; j < count; j++) to[j] = (real)read_double(from + 8 * j);
    else if (item == 4)
        for (size j = 0; j < count; j++)
            to[j] = ((real)read_float(from + 4 * j) - shift->head[j]) - shift->tail[j];
    else
        for (size j = 0; j < count; j++)
            to[j] = (real)(read_double(from + 8 * j) - shift->whole[j]);
}

/* Copy A into a tile, less a shift if there is one. */
KERNEL void copy_in(View A, const Shift *shift, Tile to)
{
    if (A.column_step == A.item) {
        for (size i = 0; i < A.rows; i++)
            copy_row(A.data + i * A.row_step, A.item, A.columns, shift, row_of(to, i));
        return;
    }
    for (size first = 0; first < A.rows; first += COPY_BLOCK) {
        size last = least(first + COPY_BLOCK, A.rows);
        for (size j = 0; j < A.columns; j++) {
            const char *column = A.data + j * A.column_step;
            double by = shift ? shift->whole[j] : 0;
            for (size i = first; i < last; i++)
                row_of(to, i)[j] = (real)(entry(column + i * A.row_step, A.item) - by);
        }
    }
}

KERNEL Tile tile_of(Arena *arena, View A)
{
    Tile tile = new_tile(arena, A.rows, A.columns);
    if (tile.data && A.data) copy_in(A, NULL, tile);
    return tile;
}

/* Return A itself as a tile without padding, or no data if it is not laid out like one. */
INLINE Tile borrowed(View A)
{
    int is_packed = A.column_step == REAL_BYTES && A.row_step == A.columns * REAL_BYTES;
    int is_usable = A.item == REAL_BYTES && A.columns >= LANES && (uintptr_t)A.data % REAL_BYTES == 0;
    return (Tile){is_packed && is_usable ? (real *)(void *)A.data : NULL, A.columns};
}

INLINE void add_to(char *at, size item, real number)
{
    if (item == 4) {
        float sum = read_float(at) + (float)number;
        memcpy(at, &sum, sizeof sum);
    } else {
        double sum = read_double(at) + number;
        memcpy(at, &sum, sizeof sum);
    }
}

/* Add a tile to A, if that was asked for and the tile is not A itself. */
KERNEL void add_out(Tile from, View A)
{
    for (size i = 0; i < A.rows && A.data && A.data != (char *)from.data; i++) {
        const real *restrict row = row_of(from, i);
        char *restrict to = A.data + i * A.row_step;
        if (A.item == 4 && A.column_step == 4)
            for (size j = 0; j < A.columns; j++) add_to(to + 4 * j, 4, row[j]);
        else if (A.item == 8 && A.column_step == 8)
            for (size j = 0; j < A.columns; j++) add_to(to + 8 * j, 8, row[j]);
        else
            for (size j = 0; j < A.columns; j++) add_to(to + j * A.column_step, A.item, row[j]);
    }
}

/* Write the transpose of a rows x columns tile, in squares that fit in narrow vectors. */
KERNEL void transpose(Tile from, size rows, size columns, Tile to)
{
    enum { SIDE = 16 / REAL_BYTES };
    size whole_rows = rows / SIDE * SIDE, whole_columns = columns / SIDE * SIDE;
    for (size i = 0; i < whole_rows; i += SIDE)
        for (size j = 0; j < whole_columns; j += SIDE) {
            real square[SIDE][SIDE], turned[SIDE][SIDE];
            UNROLLED for (int a = 0; a < SIDE; a++) memcpy(square[a], row_of(from, i + a) + j, 16);
            UNROLLED for (int a = 0; a < SIDE; a++)
                UNROLLED for (int c = 0; c < SIDE; c++) turned[c][a] = square[a][c];
            UNROLLED for (int c = 0; c < SIDE; c++) memcpy(row_of(to, j + c) + i, turned[c], 16);
        }
    for (size i = 0; i < rows; i++)
        for (size j = i < whole_rows ? whole_columns : 0; j < columns; j++)
            row_of(to, j)[i] = row_of(from, i)[j];
}
