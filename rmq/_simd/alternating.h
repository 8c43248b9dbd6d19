/* The modified Craig-Sneyd step on a plane, for G = X + Y + M, with M the mixed derivative.
 *
 * With S = (1 - h Y)^-1 (1 - h X)^-1 and h = theta dt, it is
 *     F = dt (G u + source),    d = S F,    u += S (F + dt (M / 2 + (1 / 2 - theta) (X + Y)) d).
 *
 * Node (i, j) is stored on diagonal i + j, at place j. Its neighbours along either factor are then
 * on the next diagonals, so both Thomas solves run as vectors, even for a single contract. X acts along
 * the factor that is solved first, which is j if the plane `is_swapped`.
 *
 * Early exercise is part of the solves. A node on its obstacle, whose right side is a loss, passes
 * none of that loss to its neighbours. It stays where it is, unless their gains along x outweigh the
 * loss. That is Brennan and Schwartz's exact solve where the region lies at the high end of x.
 * Elsewhere it leaves an error of order 1.5 in dt. Projecting after the step would leave one of
 * order 1, and carrying a multiplier from step to step nearly so.
 */

enum { X_BELOW, X_OWN, X_ABOVE, Y_BELOW, Y_OWN, Y_ABOVE, MIXED };  /* a generator's tables */
enum { PIVOT, CARRY, LINK }; /* the factors' tables, for x and then for y */

#define EACH_PLACE(d) \
    for (ptrdiff_t p = spans[2 * (d)], end = spans[2 * (d) + 1]; p < end; p += VECTOR)
#define EACH_COLUMN for (ptrdiff_t c = 0, q = p; c < step.columns; c++, q += n)

/* `carry` takes from the node that is eliminated before, and `link` from the one solved before. */
INLINE void factorise_node(vector_t before, vector_t own, vector_t after, vector_t earlier_link,
                           double *f, ptrdiff_t n)
{
    vector_t pivot = 1.0 / (1.0 - own - before * earlier_link);
    AT(f + PIVOT * n) = pivot, AT(f + CARRY * n) = before * pivot, AT(f + LINK * n) = after * pivot;
}

/* x is eliminated upward and y downward, so that one pass ends the first and begins the second. */
KERNEL void factorise_plane(const rmq_plane *plane, double dt)
{
    ptrdiff_t n = plane->size, w = plane->width, diagonals = plane->diagonals;
    const ptrdiff_t *spans = plane->spans;
    const double *g = plane->generator;
    double *x = plane->factors, *y = x + 3 * n, h = plane->theta * dt;
    ptrdiff_t x_step = w + plane->is_swapped, y_step = w + 1 - plane->is_swapped;
    for (ptrdiff_t d = 0; d < diagonals; d++) {
        EACH_PLACE(d)
            factorise_node(h * AT(g + X_BELOW * n + p), h * AT(g + X_OWN * n + p),
                           h * AT(g + X_ABOVE * n + p), AT(x + LINK * n + p - x_step), x + p, n);
        EACH_PLACE(diagonals - 1 - d)
            factorise_node(h * AT(g + Y_ABOVE * n + p), h * AT(g + Y_OWN * n + p),
                           h * AT(g + Y_BELOW * n + p), AT(y + LINK * n + p + y_step), y + p, n);
    }
}

/* One step of some columns. `sources` and `obstacles` may be NULL. A shortfall below 0 is what
 * waiting would lose, at a node that is exercised. */
typedef struct {
    ptrdiff_t columns;
    double dt, *values, *rhs, *shortfalls;
    const double *sources, *obstacles;
} plane_step;

/* Form a stage's right side from `v`, which is u or d, and eliminate it along x into `out`. */
INLINE void eliminate(const rmq_plane *plane, plane_step step, int is_second, int is_forward,
                      const double *v, double *out)
{
    ptrdiff_t n = plane->size, w = plane->width, diagonals = plane->diagonals;
    const ptrdiff_t *spans = plane->spans;
    const double *g = plane->generator, *m = g + MIXED * n, *f = plane->factors;
    ptrdiff_t x_step = w + plane->is_swapped, y_step = w + 1 - plane->is_swapped;
    double along = step.dt * (is_second ? 0.5 - plane->theta : 1);
    double across = step.dt * (is_second ? 0.5 : 1);
    vector_t zero = everywhere(0.0);
    for (ptrdiff_t d = 0; d < diagonals; d++)
        EACH_PLACE(d) {
            vector_t left = AT(g + X_BELOW * n + p), right = AT(g + X_ABOVE * n + p);
            vector_t down = AT(g + Y_BELOW * n + p), up = AT(g + Y_ABOVE * n + p);
            vector_t own = AT(g + X_OWN * n + p) + AT(g + Y_OWN * n + p);
            vector_t pivot = AT(f + PIVOT * n + p), carry = AT(f + CARRY * n + p);
            vector_t up_right = AT(m + p + is_forward * (2 * w + 1));
            vector_t down_left = AT(m + p - is_forward * (2 * w + 1));
            vector_t up_left = AT(m + p + is_forward), down_right = AT(m + p - is_forward);
            EACH_COLUMN {
                const double *u = v + q;
                vector_t lines = left * AT(u - x_step) + right * AT(u + x_step)
                                 + down * AT(u - y_step) + up * AT(u + y_step) + own * AT(u);
                vector_t corners = up_right * AT(u + 2 * w + 1) - up_left * AT(u + 1)
                                   + down_left * AT(u - 2 * w - 1) - down_right * AT(u - 1);
                vector_t known = along * lines + across * corners;
                if (!is_second && step.sources)
                    known += step.dt * AT(step.sources + q);
                if (is_second)
                    known += AT(step.rhs + q);
                else
                    AT(step.rhs + q) = known;
                if (!is_forward && step.obstacles) {
                    vector_t loss = where_above(known, zero, zero, known);
                    loss = where_above(AT(step.values + q), AT(step.obstacles + q), zero, loss);
                    AT(step.shortfalls + q) = pivot * loss;
                    known -= loss;
                }
                AT(out + q) = carry * AT(out + q - x_step) + (pivot * known + RMQ_FLOOR);
            }
        }
}

/* Solve along x, and eliminate along y. `solved` holds a diagonal, by place. */
INLINE void turn(const rmq_plane *plane, plane_step step, double *solved, double *out)
{
    ptrdiff_t n = plane->size, w = plane->width;
    const ptrdiff_t *spans = plane->spans;
    const double *x = plane->factors, *y = x + 3 * n;
    ptrdiff_t shift = plane->is_swapped, y_step = w + 1 - shift;
    vector_t zero = everywhere(0.0);
    memset(solved, 0, (size_t)(step.columns * w + 1) * sizeof(double));
    for (ptrdiff_t d = plane->diagonals - 1; d >= 0; d--)
        EACH_PLACE(d) {
            vector_t link = AT(x + LINK * n + p);
            vector_t pivot = AT(y + PIVOT * n + p), carry = AT(y + CARRY * n + p);
            double *last = solved + (p - (d + RMQ_MARGIN) * w);
            EACH_COLUMN {
                vector_t along = AT(out + q) + link * AT(last + c * w + shift);
                if (step.obstacles) {
                    vector_t shortfall = AT(step.shortfalls + q);
                    along += shortfall;
                    AT(step.shortfalls + q) = shortfall = where_above(zero, shortfall, along, zero);
                    along = where_above(zero, shortfall, zero, along);
                }
                AT(last + c * w) = along;
                AT(out + q) = pivot * along + carry * AT(out + q + y_step);
            }
        }
}

/* Solve along y, and after the second stage move the values. */
INLINE void substitute(const rmq_plane *plane, plane_step step, int is_second, double *out)
{
    ptrdiff_t n = plane->size, w = plane->width, diagonals = plane->diagonals;
    const ptrdiff_t *spans = plane->spans;
    const double *links = plane->factors + (3 + LINK) * n;
    ptrdiff_t y_step = w + 1 - plane->is_swapped;
    vector_t zero = everywhere(0.0);
    for (ptrdiff_t d = 0; d < diagonals; d++)
        EACH_PLACE(d) {
            vector_t link = AT(links + p);
            EACH_COLUMN {
                vector_t change = AT(out + q) + link * AT(out + q - y_step);
                if (step.obstacles)
                    change = where_above(zero, AT(step.shortfalls + q), zero, change);
                AT(out + q) = change;
                if (is_second && step.obstacles) {
                    vector_t held = AT(step.values + q) + change, now = AT(step.obstacles + q);
                    AT(step.values + q) = where_above(held, now, held, now);
                } else if (is_second)
                    AT(step.values + q) += change;
            }
        }
}

/* The columns take turns at each place, while its coefficients are in registers. */
KERNEL void step_plane(const rmq_plane *plane, double dt, ptrdiff_t columns, double *values,
                       const double *sources, const double *obstacles)
{
    double *first = plane->work, *second = first + columns * plane->size;
    double *shortfalls = second + columns * plane->size;
    double *solved = first + 3 * RMQ_PLANES * plane->size;
    plane_step step = {columns, dt, values, second, shortfalls, sources, obstacles};
    if (plane->is_forward)
        eliminate(plane, step, 0, 1, values, first);
    else
        eliminate(plane, step, 0, 0, values, first);
    turn(plane, step, solved, first);
    substitute(plane, step, 0, first);
    if (plane->is_forward)
        eliminate(plane, step, 1, 1, first, second);
    else
        eliminate(plane, step, 1, 0, first, second);
    turn(plane, step, solved, second);
    substitute(plane, step, 1, second);
}
