#include "kernels.h"

#ifdef RMQ_X86
#define TABLE rmq_avx2
#define NAME "avx2"
#define VECTOR 4
#define TARGET __attribute__((target("avx2,fma")))
#include "table.h"
#endif
