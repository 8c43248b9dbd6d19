/* Building and applying a pricing step. Needs the functions of tails.h. */

KERNEL void place_quadrature(double mean, double scale, double shape, ptrdiff_t count,
                             const double *restrict z, double *restrict x,
                             double *restrict weight)
{
    for (ptrdiff_t k = 0; k < count; k++) {
        x[k] = mean + scale * (exponential(shape * (z[k] - 0.5 * shape)) - 1.0);
        weight[k] *= normal_density(z[k]);
    }
}

KERNEL void scatter_panels(const rmq_piece *pieces, const ptrdiff_t *piece_of, ptrdiff_t count,
                           const double *x, const double *weight, double *restrict row)
{
    for (ptrdiff_t p = 0; p < count; p++, x += RMQ_GAUSS, weight += RMQ_GAUSS) {
        const rmq_piece *piece = pieces + piece_of[p];
        double u[RMQ_GAUSS], *restrict out = row + piece->first;
        for (int k = 0; k < RMQ_GAUSS; k++)
            u[k] = (x[k] - piece->middle) * piece->inverse_width;
        for (int l = 0; l < RMQ_STENCIL; l++) {
            const double *c = piece->basis + l;
#define BASIS_AT(v) (c[0] + v * (c[8] + v * (c[16] + v * (c[24] \
                     + v * (c[32] + v * (c[40] + v * (c[48] + v * c[56])))))))
            out[l] += (weight[0] * BASIS_AT(u[0]) + weight[1] * BASIS_AT(u[1]))
                      + (weight[2] * BASIS_AT(u[2]) + weight[3] * BASIS_AT(u[3]));
        }
    }
}

INLINE void apply_to_lanes(const rmq_segment *segment, const rmq_segment *end,
                           const double *values, ptrdiff_t stride, int lanes,
                           double *restrict out)
{
    double sums[4 * RMQ_LANES];
    for (int l = 0; l < lanes; l++)
        sums[l] = 0.0;
    for (; segment < end; segment++) {
        const double *v = values + segment->first * stride;
        for (int k = 0; k < RMQ_STENCIL; k += 2, v += 2 * stride) {
            double one = segment->weight[k], other = segment->weight[k + 1];
            KEEP_LOOP
            for (int l = 0; l < lanes; l++)
                sums[l] += one * v[l] + other * v[stride + l];
        }
    }
    for (int l = 0; l < lanes; l++)
        out[l] = sums[l];
}

KERNEL void apply_rows(const rmq_segment *segments, const ptrdiff_t *starts, ptrdiff_t rows,
                       const double *values, ptrdiff_t stride, ptrdiff_t columns, double *out)
{
    for (ptrdiff_t i = 0; i < rows; i++, out += stride) {
        const rmq_segment *begin = segments + starts[i], *end = segments + starts[i + 1];
        ptrdiff_t at = 0;
        for (; at + 4 * RMQ_LANES <= columns; at += 4 * RMQ_LANES)
            apply_to_lanes(begin, end, values + at, stride, 4 * RMQ_LANES, out + at);
        if (columns - at == 3 * RMQ_LANES)
            apply_to_lanes(begin, end, values + at, stride, 3 * RMQ_LANES, out + at);
        else if (columns - at == 2 * RMQ_LANES)
            apply_to_lanes(begin, end, values + at, stride, 2 * RMQ_LANES, out + at);
        else if (columns - at == RMQ_LANES)
            apply_to_lanes(begin, end, values + at, stride, RMQ_LANES, out + at);
    }
}

KERNEL void exercise_nodes(const double *nodes, ptrdiff_t count, const double *terms,
                           const double *values, ptrdiff_t stride, ptrdiff_t columns,
                           double *restrict out, double *restrict was_taken,
                           double *restrict first, double *restrict last)
{
    const double *intercept = terms, *slope = terms + stride, *lower = terms + 2 * stride;
    const double *upper = terms + 3 * stride, *carried = terms + 4 * stride;
    for (ptrdiff_t c = 0; c < columns; c++)
        was_taken[c] = 0.0, first[c] = (double)count, last[c] = 0.0;
    for (ptrdiff_t i = 0; i < count; i++, values += stride, out += stride) {
        double x = nodes[i], index = (double)i, is_inner = i ? 1.0 : 0.0;
        for (ptrdiff_t c = 1; c < columns; c++) {
            double gain = intercept[c] + slope[c] * x + carried[c] * values[c - 1] - values[c];
            double room = x - lower[c] < upper[c] - x ? x - lower[c] : upper[c] - x;
            double taken = (room < gain ? room : gain) > 0.0 ? 1.0 : 0.0;
            double flip = is_inner * fabs(taken - was_taken[c]);
            double early = index + (1.0 - flip) * (double)count, late = flip * index;
            out[c] = values[c] + taken * gain;
            was_taken[c] = taken;
            first[c] = early < first[c] ? early : first[c];
            last[c] = late > last[c] ? late : last[c];
        }
        out[0] = values[0];
    }
}
