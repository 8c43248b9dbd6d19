/* The widest vector of doubles, for recurrences that compilers vectorise badly by themselves. */

#if defined(__GNUC__)
typedef double vector_t __attribute__((vector_size(8 * VECTOR), aligned(8), may_alias));
typedef int64_t mask_t __attribute__((vector_size(8 * VECTOR)));

/* `yes` where a > b, and else `no`. */
INLINE vector_t where_above(vector_t a, vector_t b, vector_t yes, vector_t no)
{
    mask_t is_above = (mask_t)(a > b);
    return (vector_t)(((mask_t)yes & is_above) | ((mask_t)no & ~is_above));
}
#else
#undef VECTOR
#define VECTOR 1
typedef double vector_t;

INLINE vector_t where_above(vector_t a, vector_t b, vector_t yes, vector_t no)
{
    return a > b ? yes : no;
}
#endif

#define AT(address) (*(vector_t *)(address))

INLINE vector_t everywhere(double value)
{
    vector_t zero = {0.0};
    return zero + value;
}
