#include "job.h"

#ifdef HAS_X86_VECTORS
#define ENTRY avx512_double
#define INSTRUCTIONS "avx512f,avx512dq,fma"
#define VECTOR_BYTES 64
#define REAL_BYTES 8
#include "kernels.h"
#endif
