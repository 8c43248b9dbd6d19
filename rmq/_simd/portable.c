/* The path for every processor, and the choice among paths. */
#include "kernels.h"

#define TABLE rmq_portable
#define NAME "portable"
#define VECTOR 2
#define TARGET
#include "table.h"

const rmq_kernels *rmq_supported_kernels(int rank)
{
    const rmq_kernels *supported[3];
    int count = 0;
#ifdef RMQ_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")
            && __builtin_cpu_supports("avx512vl"))
            supported[count++] = &rmq_avx512;
        supported[count++] = &rmq_avx2;
    }
#endif
    supported[count++] = &rmq_portable;
    return rank < count ? supported[rank] : NULL;
}
