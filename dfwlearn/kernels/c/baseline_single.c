#include "job.h"

#define ENTRY baseline_single
#define VECTOR_BYTES 16
#define REAL_BYTES 4
#include "kernels.h"
