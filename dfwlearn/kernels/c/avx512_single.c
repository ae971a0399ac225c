#include "job.h"

#ifdef HAS_X86_VECTORS
#define ENTRY avx512_single
#define INSTRUCTIONS "avx512f,avx512dq,fma"
#define VECTOR_BYTES 64
#define REAL_BYTES 4
#include "kernels.h"
#endif
