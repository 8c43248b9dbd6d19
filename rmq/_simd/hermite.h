/* Hermite functions g_n(z) = phi(z) He_n(z) / sqrt(n!), at a grid's edges. Needs tails.h. */

INLINE double hermite_series_with(const rmq_source *source, const double *restrict edge,
                                  ptrdiff_t count, ptrdiff_t terms, const double *restrict roots,
                                  int back, ptrdiff_t stride, double *restrict table)
{
    double a = source->a, inverse = 1.0 / source->b, weight = source->weight;
    double sums[RMQ_BLOCK] = {0.0};
    for (ptrdiff_t j = 0; j < count; j += RMQ_BLOCK) {
        double z[RMQ_BLOCK], now[RMQ_BLOCK], before[RMQ_BLOCK], *restrict row = table + j;
        for (int l = 0; l < RMQ_BLOCK; l++) {
            double u = (edge[j + l] - a) * inverse;
            z[l] = fabs(u) < CUTOFF ? u : 0.0;
            now[l] = weight * normal_density(z[l]) * (fabs(u) < CUTOFF ? 1.0 : 0.0);
            before[l] = 0.0;
        }
        /* sqrt(n + 1) g_{n+1} = z g_n - sqrt(n) g_{n-1} */
        for (ptrdiff_t n = 0; n < terms; n++, row += stride) {
            double up = roots[2 * n], down = roots[2 * n + 1];
            KEEP_LOOP
            for (int l = 0; l < RMQ_BLOCK; l++) {
                double next = up * z[l] * now[l] - down * before[l];
                if (back)
                    sums[l] += row[l] * now[l];
                else
                    row[l] += now[l];
                before[l] = now[l], now[l] = next;
            }
        }
    }
    return lane_sum(sums);
}

KERNEL double hermite_series(const rmq_source *source, const double *edge, ptrdiff_t count,
                             ptrdiff_t terms, const double *roots, int back, ptrdiff_t stride,
                             double *table)
{
    if (back)
        return hermite_series_with(source, edge, count, terms, roots, 1, stride, table);
    return hermite_series_with(source, edge, count, terms, roots, 0, stride, table);
}
