/* What one would write by hand to price puts fast: finite differences with a strike in each lane.
 * For GCC or Clang. It gives no error estimate, and must be told its grid. */
#include <stdlib.h>
#include <string.h>

/* The doubles in one register. A wider vector would be split up, and spill to memory. */
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif

typedef double lanes __attribute__((vector_size(WIDTH * sizeof(double))));
typedef long long mask __attribute__((vector_size(sizeof(lanes))));

#define TINY 1e-200 /* keeps values that decay out of the slow subnormals */
#define CHAINS 4    /* independent recurrences in flight on a line */

static inline lanes higher(lanes a, lanes b)
{
#if defined(__AVX512F__)
    return __builtin_ia32_maxpd512_mask(a, b, a, 0xff, 4);
#elif defined(__AVX__)
    return __builtin_ia32_maxpd256(a, b);
#elif defined(__SSE2__)
    return __builtin_ia32_maxpd(a, b);
#else
    return (lanes)(((mask)a & (a > b)) | ((mask)b & ~(a > b)));
#endif
}

static lanes gather(const double *strikes, long count, long first)
{
    lanes found;
    for (long l = 0; l < WIDTH; l++)
        found[l] = strikes[first + l < count ? first + l : count - 1];
    return found;
}

/* The put's mean over a cell of this width, so that the error does not jump with the strike. */
static lanes cell_mean(lanes strike, double x, double width)
{
    lanes zero = {0}, inside = higher(0.5 * width - higher(strike - x, x - strike), zero);
    return higher(strike - x, zero) + (0.5 / width) * inside * inside + TINY;
}

static double cell(const double *x, long size, long i)
{
    return i == 0 || i == size - 1 ? 1e-9 : 0.5 * (x[i + 1] - x[i - 1]);
}

/* The rates of jumps down and up. An end keeps only a drift that points inward. */
static void rates(const double *x, long size, long i, double drift, double variance, double *out)
{
    double down = i ? x[i] - x[i - 1] : 0, up = i < size - 1 ? x[i + 1] - x[i] : 0;
    if (down && up) {
        double scale = 1 / (down * up * (down + up));
        out[0] = (variance - drift * up) * up * scale;
        out[1] = (variance + drift * down) * down * scale;
    } else {
        out[0] = down && drift < 0 ? -drift / down : 0;
        out[1] = up && drift > 0 ? drift / up : 0;
    }
}

/* Crank-Nicolson after two implicit steps, with Brennan and Schwartz's exercise. `fields` has the
 * drifts and then the variances of each step, or of all of them if `is_steady`. */
void one_factor(long size, const double *x, long steps, const double *dt, const double *fields,
                long is_steady, double rate, long is_american, long count, const double *strikes,
                long spot, double *out)
{
    long groups = (count + WIDTH * CHAINS - 1) / (WIDTH * CHAINS), length = (size + 1) * CHAINS;
    lanes *memory = aligned_alloc(sizeof(lanes), groups * length * sizeof(lanes)), zero = {0};
    double (*jump)[2] = malloc(size * sizeof *jump), (*row)[5] = malloc(size * sizeof *row);
    for (long g = 0; g < groups * CHAINS; g++) { /* each group's first row holds its strikes */
        lanes *u = memory + g / CHAINS * length + g % CHAINS;
        u[0] = gather(strikes, count, WIDTH * g);
        for (long i = 0; i < size; i++)
            u[(i + 1) * CHAINS] = cell_mean(u[0], x[i], cell(x, size, i));
    }
    for (long k = 0; k < steps; k++) {
        double implicit = k < 2 ? dt[k] : 0.5 * dt[k], explicit = dt[k] - implicit, link = 0;
        const double *drift = fields + (is_steady ? 0 : 2 * k * size);
        for (long i = 0; i < size && !(k && is_steady); i++)
            rates(x, size, i, drift[i], drift[size + i], jump[i]);
        for (long i = size - 1; i >= 0; i--) { /* the pivot is folded into all five numbers */
            double down = jump[i][0], up = jump[i][1], leave = down + up + rate;
            double pivot = 1 / ((1 + implicit * leave) - implicit * up * link);
            row[i][0] = explicit * down * pivot, row[i][1] = (1 - explicit * leave) * pivot;
            row[i][2] = explicit * up * pivot, row[i][3] = implicit * up * pivot;
            row[i][4] = link = implicit * down * pivot;
        }
        for (long g = 0; g < groups; g++) {
            lanes *strike = memory + g * length, *u = strike + size * CHAINS;
            lanes above[CHAINS] = {zero}, own[CHAINS], sum[CHAINS] = {zero};
            memcpy(own, u, sizeof own);
            for (long i = size - 1; i >= 0; i--, u -= CHAINS) {
                double a = row[i][0], b = row[i][1], c = row[i][2], carry = row[i][3];
                for (int l = 0; l < CHAINS; l++) {
                    lanes below = u[l - CHAINS];
                    u[l] = sum[l] = carry * sum[l] + (a * below + b * own[l] + c * above[l]);
                    above[l] = own[l], own[l] = below;
                }
            }
            for (long i = 0; i < size; i++) { /* `own` now holds the strikes */
                double link = row[i][4], level = x[i];
                u += CHAINS;
                for (int l = 0; l < CHAINS; l++) {
                    sum[l] = u[l] + link * sum[l];
                    u[l] = sum[l] = is_american ? higher(sum[l], own[l] - level) : sum[l];
                }
            }
        }
    }
    for (long c = 0; c < count; c++) {
        long g = c / WIDTH;
        out[c] = memory[g / CHAINS * length + (spot + 1) * CHAINS + g % CHAINS][c % WIDTH];
    }
    free(memory), free(jump), free(row);
}

typedef struct {
    double x[2], y[2], own, mixed;
    double pivot[2], carry[2], link[2]; /* along x, and along y */
} node;

static inline lanes generated(const node *n, const lanes *u, long nx, double along, double across)
{
    lanes lines = n->x[0] * u[-1] + n->x[1] * u[1] + n->y[0] * u[-nx] + n->y[1] * u[nx];
    lanes corners = (u[nx + 1] + u[-nx - 1]) - (u[nx - 1] + u[1 - nx]);
    return along * (lines + n->own * u[0]) + (across * n->mixed) * corners;
}

/* A row's solve along x, and its elimination along y, while it is in the nearest cache. */
static inline void solve_row(const node *n, long nx, lanes *d)
{
    lanes sum = {0};
    for (long i = nx - 1; i >= 0; i--) {
        sum = d[i] + n[i].link[0] * sum;
        d[i] = n[i].pivot[1] * sum + n[i].carry[1] * d[i - nx];
    }
}

/* The modified Craig-Sneyd scheme on increments, with Ikonen and Toivanen's exercise. `fields` has
 * the first factor's drift and variance, the second's, and the covariance, with x fastest. */
void two_factors(long nx, const double *x, long ny, const double *y, long steps, const double *dt,
                 const double *fields, double rate, long is_american, long count,
                 const double *strikes, long spot, double *out)
{
    long size = nx * ny, length = size + 2 * nx + 2;
    node *n = calloc(size, sizeof *n);
    lanes *memory = aligned_alloc(sizeof(lanes), 4 * length * sizeof(lanes)), zero = {0};
    lanes *u = memory + nx + 1, *first = u + length, *second = first + length;
    lanes *push = second + length;
    for (long p = 0; p < size; p++) {
        long i = p % nx, j = p / nx;
        rates(x, nx, i, fields[p], fields[size + p], n[p].x);
        rates(y, ny, j, fields[2 * size + p], fields[3 * size + p], n[p].y);
        n[p].own = -(n[p].x[0] + n[p].x[1] + n[p].y[0] + n[p].y[1] + rate);
        if (i && j && i < nx - 1 && j < ny - 1)
            n[p].mixed = fields[4 * size + p] / (4 * cell(x, nx, i) * cell(y, ny, j));
    }
    for (long begin = 0; begin < count; begin += WIDTH) {
        lanes strike = gather(strikes, count, begin);
        memset(memory, 0, 4 * length * sizeof(lanes));
        for (long p = 0; p < size; p++)
            u[p] = cell_mean(strike, x[p % nx], cell(x, nx, p % nx));
        for (long k = 0; k < steps; k++) {
            int stages = k < 2 ? 1 : 2; /* the first steps are Douglas's, fully implicit */
            double step = dt[k], h = k < 2 ? step : step / 3;
            for (long i = 0; i < nx; i++) /* down the columns, so that divisions overlap */
                for (long p = i; p < size; p += nx) {
                    double earlier = i ? n[p - 1].link[0] : 0, *r = n[p].x;
                    double pivot = 1 / (1 + h * (r[0] + r[1] + 0.5 * rate - r[0] * earlier));
                    n[p].pivot[0] = pivot, n[p].carry[0] = h * r[0] * pivot;
                    n[p].link[0] = h * r[1] * pivot;
                }
            for (long p = 0; p < size; p++) {
                double earlier = p >= nx ? n[p - nx].link[1] : 0, *r = n[p].y;
                double pivot = 1 / (1 + h * (r[0] + r[1] + 0.5 * rate - r[0] * earlier));
                n[p].pivot[1] = pivot, n[p].carry[1] = h * r[0] * pivot;
                n[p].link[1] = h * r[1] * pivot;
            }
            for (int stage = 0; stage < stages; stage++) {
                lanes *d = stage ? second : first;
                for (long row = 0; row < size; row += nx) {
                    lanes sum = zero;
                    for (long p = row; p < row + nx; p++) {
                        lanes rhs = stage ? generated(n + p, first + p, nx, step / 6, step / 2)
                                          : generated(n + p, u + p, nx, step, step);
                        if (stage)
                            rhs += second[p];
                        else
                            second[p] = rhs = is_american ? rhs + step * push[p] : rhs;
                        d[p] = sum = n[p].carry[0] * sum + (n[p].pivot[0] * rhs + TINY);
                    }
                    solve_row(n + row, nx, d + row);
                }
                for (long row = size - nx; row >= 0; row -= nx)
                    for (long i = 0, p = row; i < nx; i++, p++) {
                        lanes change = d[p] += n[p].link[1] * d[p + nx];
                        if (stage == stages - 1 && is_american) {
                            lanes held = u[p] + change - step * push[p];
                            u[p] = higher(held, strike - x[i]);
                            push[p] = (u[p] - held) * (1 / step);
                        } else if (stage == stages - 1)
                            u[p] += change;
                    }
            }
        }
        for (long l = 0; l < WIDTH && begin + l < count; l++)
            out[begin + l] = u[spot][l];
    }
    free(n), free(memory);
}
