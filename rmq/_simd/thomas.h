/* Implicit steps of a chain that moves between neighbours on a line.
 *
 * The system is (1 - h G) u = rhs, with G tridiagonal. Eliminating from the last node to the first
 * leaves u[i] = y[i] + link[i] u[i - 1], with y[i] = pivot[i] rhs[i] + carry[i] y[i + 1]. If the
 * exercise region holds the first nodes, taking the larger of u and the obstacle while substituting
 * solves the obstacle problem exactly (Brennan and Schwartz).
 */

/* The pivots' recurrence is slow, so the lanes hold the matrices of RMQ_STEPS different steps. */
KERNEL void factorise_line(const double *generators, ptrdiff_t rows, ptrdiff_t count,
                           const double *weights, int is_reversed, double *factors)
{
    vector_t links[RMQ_STEPS / VECTOR] = {0};
    for (ptrdiff_t k = count - 1; k >= 0; k--)
        for (int l = 0; l < RMQ_STEPS; l += VECTOR) {
            const double *g = generators + (is_reversed ? count - 1 - k : k);
            double *out = factors + 3 * RMQ_STEPS * k + l;
            vector_t toward = everywhere(0.0), own = everywhere(1.0), away = toward, pivot;
            for (ptrdiff_t r = 0; r < rows; r++, g += 3 * count) {
                vector_t weight = AT(weights + RMQ_STEPS * r + l);
                toward += weight * g[is_reversed ? 2 * count : 0];
                own -= weight * g[count];
                away += weight * g[is_reversed ? 0 : 2 * count];
            }
            AT(out) = pivot = 1.0 / (own - away * links[l / VECTOR]);
            AT(out + RMQ_STEPS) = away * pivot;
            AT(out + 2 * RMQ_STEPS) = links[l / VECTOR] = toward * pivot;
        }
}

#define AT_ONCE 4 /* vectors; enough to hide a recurrence's latency, and few enough for registers */

INLINE void solve_vectors(const rmq_solve *solve, const double *f, const double *given,
                          const double *obstacle, double *out, double *edges, int vectors)
{
    ptrdiff_t count = solve->count, stride = solve->is_reversed ? -solve->width : solve->width;
    ptrdiff_t at = solve->is_reversed ? 0 : (count - 1) * stride;
    double of_given = solve->of_given, of_out = solve->of_out;
    vector_t sums[AT_ONCE], latest[AT_ONCE], edge[AT_ONCE], index = everywhere(0.0);
    for (int v = 0; v < vectors; v++)
        sums[v] = index, latest[v] = edge[v] = everywhere(-1.0);
    f += 3 * RMQ_STEPS * count;
    for (ptrdiff_t k = 0; k < count; k++, at -= stride) {
        f -= 3 * RMQ_STEPS;
        double p = of_given * f[0], q = of_out * f[0], carry = f[RMQ_STEPS];
        for (int v = 0; v < vectors; v++) {
            vector_t known = p * AT(given + at + VECTOR * v) + q * AT(out + at + VECTOR * v);
            AT(out + at + VECTOR * v) = sums[v] = carry * sums[v] + known;
        }
    }
    for (ptrdiff_t k = 0; k < count && !obstacle; k++, f += 3 * RMQ_STEPS) {
        double link = f[2 * RMQ_STEPS];
        at += stride;
        for (int v = 0; v < vectors; v++)
            AT(out + at + VECTOR * v) = sums[v] = AT(out + at + VECTOR * v) + link * sums[v];
    }
    for (ptrdiff_t k = 0; k < count && obstacle; k++, f += 3 * RMQ_STEPS, index += 1.0) {
        double link = f[2 * RMQ_STEPS];
        at += stride;
        for (int v = 0; v < vectors; v++) {
            vector_t held = AT(out + at + VECTOR * v) + link * sums[v];
            vector_t now = AT(obstacle + at + VECTOR * v);
            AT(out + at + VECTOR * v) = sums[v] = where_above(held, now, held, now);
            edge[v] = where_above(held, now, latest[v], edge[v]);
            latest[v] = where_above(held, now, latest[v], index);
        }
    }
    for (int v = 0; v < vectors; v++)
        AT(edges + VECTOR * v) = edge[v], AT(edges + RMQ_WIDE + VECTOR * v) = latest[v];
}

KERNEL void solve_line(const rmq_solve *solve, const double *factors, const double *given,
                       const double *obstacle, double *out, double *edges)
{
    for (int l = 0; l < solve->width; l += AT_ONCE * VECTOR) {
        const double *floor = obstacle ? obstacle + l : NULL;
        if (solve->width >= AT_ONCE * VECTOR)
            solve_vectors(solve, factors, given + l, floor, out + l, edges + l, AT_ONCE);
        else
            solve_vectors(solve, factors, given, floor, out, edges,
                          RMQ_LANES < AT_ONCE * VECTOR ? RMQ_LANES / VECTOR : AT_ONCE);
    }
}
