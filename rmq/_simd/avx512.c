#include "kernels.h"

#ifdef RMQ_X86
#define TABLE rmq_avx512
#define NAME "avx512"
#define VECTOR 8
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,fma")))
#include "table.h"
#endif
