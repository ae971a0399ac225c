/* Every kernel, for one instruction set and precision. A file that defines ENTRY, VECTOR_BYTES and
   REAL_BYTES includes this one. Each header needs those before it. */

#include "vectors.h"

#include "tiles.h"

#include "products.h"

#include "losses.h"

#include "shortlist.h"

#include "pass.h"

#include "curvature.h"

#include "blocks.h"

#include "sweep.h"

const Kernels ENTRY = {
    fused_pass, second_moments, transposed_product, factor_blocks, solve_blocks, sweep,
};
