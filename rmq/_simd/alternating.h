/* The modified Craig-Sneyd step on a plane, for G = X + Y + M, with M the mixed derivative.
 *
 * With S = (1 - h Y)^-1 (1 - h X)^-1 and h = theta dt, it is
 *     F = dt (G u + source),    d = S F,    u += S (F + dt (M / 2 + (1 / 2 - theta) (X + Y)) d).
 *
 * Node (i, j) is stored on diagonal i + j, at place j. Its neighbours along either factor are then
 * on the next diagonals, so both Thomas solves run as vectors, even for a single contract. X acts along
 * the factor that is solved first, which is j if the plane `is_swapped`.
 */

enum { X_BELOW, X_OWN, X_ABOVE, Y_BELOW, Y_OWN, Y_ABOVE, MIXED };  /* a generator's tables */
enum { PIVOT, CARRY, LINK }; /* the factors' tables, for x and then for y */

#define EACH_PLACE(d) \
    for (ptrdiff_t p = spans[2 * (d)], end = spans[2 * (d) + 1]; p < end; p += VECTOR)
#define EACH_COLUMN for (ptrdiff_t c = 0, q = p; c < columns; c++, q += n)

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

/* Form a stage's right side from `v`, which is u or d, and eliminate it along x into `out`. */
INLINE void eliminate(const rmq_plane *plane, ptrdiff_t columns, int is_second, int is_forward,
                      double dt, const double *v, const double *sources, double *rhs, double *out)
{
    ptrdiff_t n = plane->size, w = plane->width, diagonals = plane->diagonals;
    const ptrdiff_t *spans = plane->spans;
    const double *g = plane->generator, *m = g + MIXED * n, *f = plane->factors;
    ptrdiff_t x_step = w + plane->is_swapped, y_step = w + 1 - plane->is_swapped;
    double along = is_second ? (0.5 - plane->theta) * dt : dt, across = is_second ? dt / 2 : dt;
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
                if (sources)
                    known += dt * AT(sources + q);
                if (is_second)
                    known += AT(rhs + q);
                else
                    AT(rhs + q) = known;
                AT(out + q) = carry * AT(out + q - x_step) + (pivot * known + RMQ_FLOOR);
            }
        }
}

/* Solve along x, and eliminate along y. `solved` holds a diagonal, by place. */
INLINE void turn(const rmq_plane *plane, ptrdiff_t columns, double *solved, double *out)
{
    ptrdiff_t n = plane->size, w = plane->width;
    const ptrdiff_t *spans = plane->spans;
    const double *x = plane->factors, *y = x + 3 * n;
    ptrdiff_t shift = plane->is_swapped, y_step = w + 1 - shift;
    memset(solved, 0, (size_t)(columns * w + 1) * sizeof(double));
    for (ptrdiff_t d = plane->diagonals - 1; d >= 0; d--)
        EACH_PLACE(d) {
            vector_t link = AT(x + LINK * n + p);
            vector_t pivot = AT(y + PIVOT * n + p), carry = AT(y + CARRY * n + p);
            double *last = solved + (p - (d + RMQ_MARGIN) * w);
            EACH_COLUMN {
                vector_t along = AT(out + q) + link * AT(last + c * w + shift);
                AT(last + c * w) = along;
                AT(out + q) = pivot * along + carry * AT(out + q + y_step);
            }
        }
}

/* Solve along y. An obstacle is met by Ikonen and Toivanen's splitting, in which the source is the
 * rate at which exercise holds the value up. The first stage renews it too, for the second's `rhs`. */
INLINE void substitute(const rmq_plane *plane, ptrdiff_t columns, double dt, double *out,
                       double *rhs, double *values, double *sources, const double *obstacles)
{
    ptrdiff_t n = plane->size, w = plane->width, diagonals = plane->diagonals;
    const ptrdiff_t *spans = plane->spans;
    const double *links = plane->factors + (3 + LINK) * n;
    ptrdiff_t y_step = w + 1 - plane->is_swapped;
    double inverse = 1.0 / dt;
    for (ptrdiff_t d = 0; d < diagonals; d++)
        EACH_PLACE(d) {
            vector_t link = AT(links + p);
            EACH_COLUMN {
                vector_t change = AT(out + q) + link * AT(out + q - y_step);
                AT(out + q) = change;
                if (obstacles) {
                    vector_t pushed = AT(values + q) + change, now = AT(obstacles + q);
                    vector_t held = pushed - dt * AT(sources + q);
                    vector_t value = where_above(held, now, held, now);
                    AT(sources + q) = (value - held) * inverse;
                    if (rhs)
                        AT(rhs + q) += value - pushed;
                    else
                        AT(values + q) = value;
                } else if (!rhs)
                    AT(values + q) += change;
            }
        }
}

/* The columns take turns at each place, while its coefficients are in registers. */
KERNEL void step_plane(const rmq_plane *plane, double dt, ptrdiff_t columns, double *values,
                       double *sources, const double *obstacles)
{
    double *first = plane->work, *second = first + columns * plane->size;
    double *solved = first + 2 * RMQ_PLANES * plane->size;
    if (plane->is_forward)
        eliminate(plane, columns, 0, 1, dt, values, NULL, second, first);
    else
        eliminate(plane, columns, 0, 0, dt, values, sources, second, first);
    turn(plane, columns, solved, first);
    substitute(plane, columns, dt, first, second, values, sources, obstacles);
    if (plane->is_forward)
        eliminate(plane, columns, 1, 1, dt, first, NULL, second, second);
    else
        eliminate(plane, columns, 1, 0, dt, first, NULL, second, second);
    turn(plane, columns, solved, second);
    substitute(plane, columns, dt, second, NULL, values, sources, obstacles);
}
