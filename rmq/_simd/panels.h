/* Taylor series of a mixture's tails. Needs the functions of tails.h. */

#define DERIVATIVES 26 /* the remainder is near 1 / sqrt(26!) at the panel's rim */
#define SERIES_ROUNDING 1e-17

typedef double lanes_t[RMQ_BLOCK];

/* Term n of a source is one of its three tails at the centre, from the second down, and then a
 * derivative of its density. Forward, each term is summed over the sources, into `sums`. Back,
 * each source's terms are summed with `factors`, into `out`. */
#define TERMS (DERIVATIVES + 3)
#define ADD_TERM(n, term)                 \
    if (back)                             \
        out[i + l] += factors[n] * (term); \
    else                                  \
        sums[n][l] += (term);
#define ADD_TAILS(weight, one)        \
    ADD_TERM(0, (weight) * one.second) \
    ADD_TERM(1, (weight) * one.first)  \
    ADD_TERM(2, (weight) * one.zeroth)

/* Derivatives of the normal density obey Hermite's recurrence. It is written out so
 * that the loop over sources is the innermost one. */
#define HERMITE(n)                                    \
    ADD_TERM(n + 3, even) ADD_TERM(n + 4, odd)        \
    even = slope * odd - (n + 1) * square * even;     \
    odd = slope * even - (n + 2) * square * odd;

INLINE void expand_gaussians(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end,
                             double centre, double radius, int back, lanes_t *restrict sums,
                             const double *restrict factors, double *restrict out)
{
    for (ptrdiff_t i = begin; i < end; i += RMQ_BLOCK) {
        const double *a = sources->a + i, *b = sources->b + i, *weight = sources->weight + i;
        lanes_t densities, slopes, squares;
        for (int l = 0; l < RMQ_BLOCK; l++) {
            tails_t one = source_tails(centre - a[l], b[l], 0.0, RMQ_GAUSSIAN);
            double inverse = 1.0 / b[l] * (one.density > 0.0 ? 1.0 : 0.0);
            double ratio = radius * inverse;
            ADD_TAILS(weight[l], one)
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
                              double centre, double radius, int back, lanes_t *restrict sums,
                              const double *restrict factors, double *restrict out)
{
    for (ptrdiff_t i = begin; i < end; i += RMQ_BLOCK) {
        const double *a = sources->a + i, *b = sources->b + i, *c = sources->c + i;
        const double *weight = sources->weight + i;
        lanes_t f[DERIVATIVES], e[DERIVATIVES], rho, root_term, pole_term;
        double largest = 0.0, power = 1.0, factorial = 1.0, remaining = (double)(end - i);
        int terms = 1;
        for (int l = 0; l < RMQ_BLOCK; l++) {
            double gap = centre - a[l], square = b[l] * b[l] + 4.0 * c[l] * gap;
            double slope = sqrt(square > 0.0 ? square : b[l] * b[l]);
            tails_t one = source_tails(gap, b[l], c[l], RMQ_NEAR_ROOT);
            double used = (one.density > 0.0 ? 1.0 : 0.0) * (l < remaining ? 1.0 : 0.0);
            double inverse = used / slope, ratio = radius * inverse;
            ADD_TAILS(used * weight[l], one)
            f[0][l] = used * weight[l] * one.density;
            ADD_TERM(3, f[0][l])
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
            for (int l = 0; l < RMQ_BLOCK; l++) {
                f[n][l] = total[l] * (1.0 / n);
                ADD_TERM(n + 3, factorial * total[l])
            }
            factorial *= n;
        }
    }
}

/* Each tail is the derivative of the next, so one list of derivatives, in t, serves all. This
 * turns term n into the n-th derivative of half the second tail, over the squared radius. */
INLINE double term_scale(int n, double radius)
{
    return n == 0 ? 0.5 / (radius * radius) : n == 1 ? 1.0 / radius : n == 2 ? 1.0 : radius;
}

KERNEL void expand_panel(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end, int roots,
                         double centre, double radius, double *panel)
{
    lanes_t sums[TERMS] = {{0.0}};
    double derivative[TERMS + 2] = {0.0}, factorial = 1.0;
    if (roots == RMQ_GAUSSIAN)
        expand_gaussians(sources, begin, end, centre, radius, 0, sums, NULL, NULL);
    else
        expand_quadratics(sources, begin, end, centre, radius, 0, sums, NULL, NULL);
    for (int n = 0; n < TERMS; n++)
        derivative[n] = term_scale(n, radius) * lane_sum(sums[n]);
    for (int n = 0; n < RMQ_PANEL_SIZE / 4; n++) {
        double inverse = 1.0 / factorial;
        panel[4 * n] = inverse * derivative[n + 2];
        panel[4 * n + 1] = inverse * derivative[n + 1] * radius;
        panel[4 * n + 2] = inverse * derivative[n] * 2.0 * radius * radius;
        panel[4 * n + 3] = inverse * derivative[n + 3] * (1.0 / radius);
        factorial *= n + 1;
    }
}

/* The transpose of `read_panel`. */
KERNEL void write_panel(double *restrict panel, double u, const double *restrict factors)
{
    double u2 = u * u, v = u2 * u2, terms[16];
    for (int l = 0; l < 4; l++) {
        terms[l] = factors[l], terms[l + 4] = u * factors[l];
        terms[l + 8] = u2 * factors[l], terms[l + 12] = u * u2 * factors[l];
    }
    for (int n = 0; n < RMQ_PANEL_SIZE; n += 16) {
        KEEP_LOOP
        for (int l = 0; l < 16; l++)
            panel[n + l] += terms[l], terms[l] *= v;
    }
}

/* The transpose of `expand_panel`, less the density. */
KERNEL void contract_panel(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end, int roots,
                           double centre, double radius, const double *panel, double *out)
{
    double factors[TERMS + 2] = {0.0}, factorial = 1.0;
    for (int n = 0; n < RMQ_PANEL_SIZE / 4; n++) {
        double inverse = 1.0 / factorial;
        factors[n + 2] += inverse * panel[4 * n];
        factors[n + 1] += inverse * panel[4 * n + 1] * radius;
        factors[n] += inverse * panel[4 * n + 2] * 2.0 * radius * radius;
        factorial *= n + 1;
    }
    for (int n = 0; n < TERMS; n++)
        factors[n] *= term_scale(n, radius);
    if (roots == RMQ_GAUSSIAN)
        expand_gaussians(sources, begin, end, centre, radius, 1, NULL, factors, out);
    else
        expand_quadratics(sources, begin, end, centre, radius, 1, NULL, factors, out);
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
