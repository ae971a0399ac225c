#include "job.h"

#define ENTRY baseline_double
#define VECTOR_BYTES 16
#define REAL_BYTES 8
#include "kernels.h"
