/* Tails of a + b Z + c Z^2. Plain C without branches, so that loops vectorise. */

#define CUTOFF 10.0 /* the normal density is taken as zero past this */

typedef struct {
    double zeroth, first, second, density;
} tails_t;

/* exp(x) for |x| < 700. */
INLINE double exponential(double x)
{
    const double shifter = 6755399441055744.0; /* adding 1.5 * 2^52 rounds to an integer */
    double shifted = x * 1.4426950408889634 + shifter;
    double k = shifted - shifter;
    double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10;
    double r2 = r * r;
    double even = 1.0 / 479001600, odd = 1.0 / 39916800, power;
    uint64_t bits;
    even = even * r2 + 1.0 / 3628800, odd = odd * r2 + 1.0 / 362880;
    even = even * r2 + 1.0 / 40320, odd = odd * r2 + 1.0 / 5040;
    even = even * r2 + 1.0 / 720, odd = odd * r2 + 1.0 / 120;
    even = even * r2 + 1.0 / 24, odd = odd * r2 + 1.0 / 6;
    even = even * r2 + 0.5;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return power * (1.0 + (r + r2 * (even + r * odd)));
}

INLINE double normal_density(double z)
{
    return 0.3989422804014327 * exponential(-0.5 * z * z);
}

/* P(Z > z) / density(z) on [0, CUTOFF]. Coefficients from tools/mills_ratio.py. */
INLINE double mills_ratio(double z)
{
    double t = 4.0 / (4.0 + z), u = t - 0.625, v = u * u;
    double even = -0.002341747286660876, odd = 0.004584847312651533;
    even = even * v + 0.009024310245682277, odd = odd * v - 0.008332961839530069;
    even = even * v - 0.01837591402942117, odd = odd * v + 0.006881337607702219;
    even = even * v + 0.029748579157665465, odd = odd * v + 0.0005915386321245867;
    even = even * v - 0.047450668548297034, odd = odd * v - 0.015022397358947058;
    even = even * v + 0.0906976243918873, odd = odd * v + 0.03922841200920319;
    even = even * v - 0.23316238624022614, odd = odd * v - 0.07140734585837843;
    even = even * v + 0.6590613298235787, odd = odd * v + 0.008148132447749146;
    even = even * v + 1.380199014757159, odd = odd * v + 1.25498162075924;
    even = even * v + 0.5856812938994406, odd = odd * v + 1.053206450888245;
    return t * (even + u * odd);
}

/* Moments of slope * u + curve * u^2 over u = Z - root > 0, and the density of Z there. */
INLINE tails_t beyond_root(double root, double slope, double curve, int roots)
{
    double t = root < CUTOFF ? root : CUTOFF;
    double density = normal_density(t) * (root < CUTOFF ? 1.0 : 0.0);
    double i0 = density * mills_ratio(t); /* i_k = E (Z - t)+^k */
    double i1 = density - t * i0, i2 = i0 - t * i1;
    tails_t tails = {i0, slope * i1, slope * slope * i2, density};
    if (roots != RMQ_GAUSSIAN) {
        double i3 = 2.0 * i1 - t * i2, i4 = 3.0 * i2 - t * i3;
        tails.first += curve * i2;
        tails.second += curve * (2.0 * slope * i3 + curve * i4);
    }
    return tails;
}

INLINE tails_t source_tails(double gap, double b, double c, int roots)
{
    double side = gap > 0.0 ? 1.0 : -1.0, distance = fabs(gap), curve = side * c;
    double slope = b, root;
    tails_t tails;
    if (roots == RMQ_GAUSSIAN) {
        double inverse = 1.0 / b;
        tails = beyond_root(distance * inverse, b, 0.0, roots);
        tails.density *= inverse;
    } else {
        double discriminant = b * b + 4.0 * curve * distance;
        double unreached = discriminant > 0.0 ? 0.0 : CUTOFF; /* edge past the vertex */
        slope = sqrt(discriminant > 0.0 ? discriminant : b * b);
        root = 2.0 * distance / (b + slope);
        tails = beyond_root(root + unreached, slope, curve, roots);
        if (roots == RMQ_BOTH_ROOTS) {
            double opening = curve > 0.0 ? 1.0 : -1.0, size = fabs(curve);
            tails_t far = beyond_root((b + slope) / (2.0 * size + 1e-150) + unreached,
                                      slope, size, roots);
            tails.zeroth += opening * far.zeroth;
            tails.first += far.first;
            tails.second += opening * far.second;
            tails.density += far.density;
        }
        tails.density /= slope;
    }
    tails.zeroth *= -side;
    tails.second *= -side;
    return tails;
}

INLINE double lane_sum(const double *lanes)
{
    double quarter[4];
    for (int l = 0; l < 4; l++)
        quarter[l] = (lanes[l] + lanes[l + 8]) + (lanes[l + 4] + lanes[l + 12]);
    return (quarter[0] + quarter[2]) + (quarter[1] + quarter[3]);
}

INLINE void sum_tails_with(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end,
                           int roots, double edge, double *tails)
{
    double sums[4][RMQ_BLOCK] = {{0.0}};
    for (ptrdiff_t i = begin; i < end; i += RMQ_BLOCK) {
        const double *a = sources->a + i, *b = sources->b + i, *c = sources->c + i;
        const double *weight = sources->weight + i;
        for (int l = 0; l < RMQ_BLOCK; l++) {
            tails_t one = source_tails(edge - a[l], b[l], c[l], roots);
            sums[0][l] += weight[l] * one.zeroth;
            sums[1][l] += weight[l] * one.first;
            sums[2][l] += weight[l] * one.second;
            sums[3][l] += weight[l] * one.density;
        }
    }
    for (int k = 0; k < 4; k++)
        tails[k] = lane_sum(sums[k]);
}

KERNEL void sum_tails(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end,
                      int roots, double edge, double *tails)
{
    if (roots == RMQ_GAUSSIAN)
        sum_tails_with(sources, begin, end, RMQ_GAUSSIAN, edge, tails);
    else if (roots == RMQ_NEAR_ROOT)
        sum_tails_with(sources, begin, end, RMQ_NEAR_ROOT, edge, tails);
    else
        sum_tails_with(sources, begin, end, RMQ_BOTH_ROOTS, edge, tails);
}

INLINE void share_tails_with(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end,
                             int roots, double edge, const double *restrict factors,
                             double *restrict out)
{
    for (ptrdiff_t i = begin; i < end; i += RMQ_BLOCK) {
        const double *a = sources->a + i, *b = sources->b + i, *c = sources->c + i;
        const double *weight = sources->weight + i;
        for (int l = 0; l < RMQ_BLOCK; l++) {
            tails_t one = source_tails(edge - a[l], b[l], c[l], roots);
            out[i + l] += weight[l] * (factors[0] * one.zeroth + factors[1] * one.first
                                       + factors[2] * one.second);
        }
    }
}

/* The transpose of `sum_tails`, less the density. */
KERNEL void share_tails(const rmq_sources *sources, ptrdiff_t begin, ptrdiff_t end, int roots,
                        double edge, const double *factors, double *out)
{
    if (roots == RMQ_GAUSSIAN)
        share_tails_with(sources, begin, end, RMQ_GAUSSIAN, edge, factors, out);
    else
        share_tails_with(sources, begin, end, RMQ_BOTH_ROOTS, edge, factors, out);
}

KERNEL void one_source_tails(double gap, double b, double c, int roots, double *tails)
{
    tails_t one = source_tails(gap, b, c, roots);
    tails[0] = one.zeroth, tails[1] = one.first, tails[2] = one.second;
}
