/* Taylor series of a mixture's tails. Needs the functions of tails.h. */

/* Derivatives of the normal density obey Hermite's recurrence. It is written out so
 * that the loop over sources is the innermost one. */
#define HERMITE(n)                                    \
    sums[n][l] += even, sums[n + 1][l] += odd;        \
    even = slope * odd - (n + 1) * square * even;     \
    odd = slope * even - (n + 2) * square * odd;
#define DERIVATIVES 26 /* the remainder is near 1 / sqrt(26!) at the panel's rim */

KERNEL void expand_panel(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end,
                         double centre, double radius, double *panel)
{
    double sums[DERIVATIVES][RMQ_BLOCK] = {{0.0}}, at_centre[3][RMQ_BLOCK] = {{0.0}};
    double derivative[DERIVATIVES + 5] = {0.0}, factorial = 1.0, square_radius;
    for (ptrdiff_t i = begin; i < end; i += RMQ_BLOCK) {
        const double *a = sources->a + i, *b = sources->b + i, *weight = sources->weight + i;
        double densities[RMQ_BLOCK], slopes[RMQ_BLOCK], squares[RMQ_BLOCK];
        for (int l = 0; l < RMQ_BLOCK; l++) {
            tails_t one = source_tails(centre - a[l], b[l], 0.0, RMQ_GAUSSIAN);
            double inverse = 1.0 / b[l] * (one.density > 0.0 ? 1.0 : 0.0);
            double ratio = radius * inverse;
            at_centre[0][l] += weight[l] * one.zeroth;
            at_centre[1][l] += weight[l] * one.first;
            at_centre[2][l] += weight[l] * one.second;
            densities[l] = weight[l] * one.density;
            slopes[l] = (a[l] - centre) * inverse * ratio, squares[l] = ratio * ratio;
        }
        for (int l = 0; l < RMQ_BLOCK; l++) {
            double slope = slopes[l], square = squares[l];
            double even = densities[l], odd = slope * even;
            HERMITE(0) HERMITE(2) HERMITE(4) HERMITE(6) HERMITE(8) HERMITE(10) HERMITE(12)
            HERMITE(14) HERMITE(16) HERMITE(18) HERMITE(20) HERMITE(22) HERMITE(24)
        }
    }
    /* Each tail is the derivative of the next, so one list of derivatives serves all. */
    square_radius = radius * radius;
    derivative[0] = 0.5 * lane_sum(at_centre[2]) / square_radius;
    derivative[1] = lane_sum(at_centre[1]) / radius;
    derivative[2] = lane_sum(at_centre[0]);
    for (int n = 0; n < DERIVATIVES; n++)
        derivative[n + 3] = radius * lane_sum(sums[n]);
    for (int n = 0; n < RMQ_PANEL_SIZE / 4; n++) {
        double inverse = 1.0 / factorial;
        panel[4 * n] = inverse * derivative[n + 2];
        panel[4 * n + 1] = inverse * derivative[n + 1] * radius;
        panel[4 * n + 2] = inverse * derivative[n] * 2.0 * square_radius;
        panel[4 * n + 3] = inverse * derivative[n + 3] * (1.0 / radius);
        factorial *= n + 1;
    }
}

KERNEL void read_panel(const double *restrict panel, double u, double *restrict tails)
{
    /* Horner's rule in u^4 keeps sixteen independent sums in flight. */
    double u2 = u * u, v = u2 * u2, sums[16];
    for (int l = 0; l < 16; l++) {
        const double *p = panel + l;
        sums[l] = p[0] + v * (p[16] + v * (p[32] + v * (p[48]
                  + v * (p[64] + v * (p[80] + v * p[96])))));
    }
    for (int l = 0; l < 4; l++)
        tails[l] = (sums[l] + u * sums[l + 4]) + u2 * (sums[l + 8] + u * sums[l + 12]);
}
