/* One kernel table. The including file defines TABLE, NAME and TARGET. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define KERNEL static TARGET
#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline)) TARGET
#else
#define INLINE static inline
#endif

#include "_simd_nearest.h"
#include "_simd_tails.h"

const rmq_kernels TABLE = {
    NAME, sum_tails, row_tails, expand_panel, read_panel, nearest_for_leaf, nearest_in_columns,
};
