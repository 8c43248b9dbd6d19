/* Taylor series of a mixture's tails. Needs the functions of tails.h. */

#define DERIVATIVES 26 /* the remainder is near 1 / sqrt(26!) at the panel's rim */
#define SERIES_ROUNDING 1e-17

typedef double lanes_t[RMQ_BLOCK];

INLINE void add_centre(lanes_t *at_centre, int l, double weight, tails_t one)
{
    at_centre[0][l] += weight * one.zeroth;
    at_centre[1][l] += weight * one.first;
    at_centre[2][l] += weight * one.second;
}

/* Derivatives of the normal density obey Hermite's recurrence. It is written out so
 * that the loop over sources is the innermost one. */
#define HERMITE(n)                                    \
    sums[n][l] += even, sums[n + 1][l] += odd;        \
    even = slope * odd - (n + 1) * square * even;     \
    odd = slope * even - (n + 2) * square * odd;

INLINE void expand_gaussians(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end,
                             double centre, double radius, lanes_t *restrict at_centre,
                             lanes_t *restrict sums)
{
    for (ptrdiff_t i = begin; i < end; i += RMQ_BLOCK) {
        const double *a = sources->a + i, *b = sources->b + i, *weight = sources->weight + i;
        lanes_t densities, slopes, squares;
        for (int l = 0; l < RMQ_BLOCK; l++) {
            tails_t one = source_tails(centre - a[l], b[l], 0.0, RMQ_GAUSSIAN);
            double inverse = 1.0 / b[l] * (one.density > 0.0 ? 1.0 : 0.0);
            double ratio = radius * inverse;
            add_centre(at_centre, l, weight[l], one);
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
}

/* The density of a + b Z + c Z^2 is f = phi(z) / s, where z is the near root and s = b + 2 c z.
 * At centre + t radius, s^2 = s0^2 (1 + rho t), with rho = 4 c radius / s0^2. So f' = e f, where
 *     e = -z0 radius / s0 + (A / rho) ((1 + rho t)^(-1/2) - 1) - rho / (2 (1 + rho t))
 * and A = 2 b radius^2 / s0^3. Both powers are binomial series, and f's follows by convolution. */
INLINE void expand_quadratics(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end,
                              double centre, double radius, lanes_t *restrict at_centre,
                              lanes_t *restrict sums)
{
    double factorial = 1.0;
    for (ptrdiff_t i = begin; i < end; i += RMQ_BLOCK) {
        const double *a = sources->a + i, *b = sources->b + i, *c = sources->c + i;
        const double *weight = sources->weight + i;
        lanes_t f[DERIVATIVES], e[DERIVATIVES], rho, root_term, pole_term;
        double largest = 0.0, power = 1.0, remaining = (double)(end - i);
        int terms = 1;
        for (int l = 0; l < RMQ_BLOCK; l++) {
            double gap = centre - a[l], square = b[l] * b[l] + 4.0 * c[l] * gap;
            double slope = sqrt(square > 0.0 ? square : b[l] * b[l]);
            tails_t one = source_tails(gap, b[l], c[l], RMQ_NEAR_ROOT);
            double used = (one.density > 0.0 ? 1.0 : 0.0) * (l < remaining ? 1.0 : 0.0);
            double inverse = used / slope, ratio = radius * inverse;
            add_centre(at_centre, l, used * weight[l], one);
            f[0][l] = used * weight[l] * one.density;
            rho[l] = 4.0 * c[l] * inverse * ratio;
            pole_term[l] = -0.5 * rho[l];
            root_term[l] = -b[l] * inverse * ratio * ratio;
            e[0][l] = pole_term[l] - 2.0 * gap / (b[l] + slope) * ratio;
        }
        for (int l = 0; l < RMQ_BLOCK; l++)
            largest = fabs(rho[l]) > largest ? fabs(rho[l]) : largest;
        for (; terms < DERIVATIVES && power > SERIES_ROUNDING; terms++, power *= largest) {
            double binomial = -(terms + 0.5) / (terms + 1);
            KEEP_LOOP
            for (int l = 0; l < RMQ_BLOCK; l++) {
                pole_term[l] *= -rho[l];
                e[terms][l] = root_term[l] + pole_term[l];
                root_term[l] *= binomial * rho[l];
            }
        }
        for (int n = 1; n < DERIVATIVES; n++) {
            lanes_t total = {0.0};
            for (int k = (n < terms ? n : terms) - 1; k >= 0; k--) {
                KEEP_LOOP
                for (int l = 0; l < RMQ_BLOCK; l++)
                    total[l] += e[k][l] * f[n - 1 - k][l];
            }
            KEEP_LOOP
            for (int l = 0; l < RMQ_BLOCK; l++)
                f[n][l] = total[l] * (1.0 / n), sums[n][l] += f[n][l];
        }
        for (int l = 0; l < RMQ_BLOCK; l++)
            sums[0][l] += f[0][l];
    }
    for (int n = 1; n < DERIVATIVES; n++) {
        factorial *= n;
        for (int l = 0; l < RMQ_BLOCK; l++)
            sums[n][l] *= factorial;
    }
}

KERNEL void expand_panel(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end, int roots,
                         double centre, double radius, double *panel)
{
    lanes_t sums[DERIVATIVES] = {{0.0}}, at_centre[3] = {{0.0}};
    double derivative[DERIVATIVES + 5] = {0.0}, factorial = 1.0, square_radius;
    if (roots == RMQ_GAUSSIAN)
        expand_gaussians(sources, begin, end, centre, radius, at_centre, sums);
    else
        expand_quadratics(sources, begin, end, centre, radius, at_centre, sums);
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
