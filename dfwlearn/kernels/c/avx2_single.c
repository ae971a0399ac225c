#include "job.h"

#ifdef HAS_X86_VECTORS
#define ENTRY avx2_single
#define INSTRUCTIONS "avx2,fma"
#define VECTOR_BYTES 32
#define REAL_BYTES 4
#include "kernels.h"
#endif
