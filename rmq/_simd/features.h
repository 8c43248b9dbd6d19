/* Rows among scattered points. A table has a row for each coordinate or feature, `stride` apart,
 * and `count` is a multiple of RMQ_BLOCK. Needs the functions of rows.h. */

#define GRAM_CHUNK 128 /* points whose features stay in the nearest cache together */

KERNEL void whitened_distances(const double *points, ptrdiff_t dimension, ptrdiff_t count,
                               const double *whitening, const double *mean, double *restrict out)
{
    for (ptrdiff_t j = 0; j < count; j += RMQ_BLOCK) {
        double total[RMQ_BLOCK] = {0.0};
        for (ptrdiff_t a = 0; a < dimension; a++) {
            double z[RMQ_BLOCK] = {0.0};
            for (ptrdiff_t b = 0; b < dimension; b++) {
                KEEP_LOOP
                for (int l = 0; l < RMQ_BLOCK; l++)
                    z[l] += whitening[a * dimension + b] * (points[b * count + j + l] - mean[b]);
            }
            KEEP_LOOP
            for (int l = 0; l < RMQ_BLOCK; l++)
                total[l] += z[l] * z[l];
        }
        for (int l = 0; l < RMQ_BLOCK; l++)
            out[j + l] = total[l];
    }
}

KERNEL void add_products(const double *left, const double *right, double factor, ptrdiff_t count,
                         double *restrict out)
{
    for (ptrdiff_t j = 0; j < count; j++)
        out[j] += factor * left[j] * right[j];
}

KERNEL void exponentiate(double *restrict values, ptrdiff_t count)
{
    double tops[RMQ_BLOCK], top = -HUGE_VAL;
    for (int l = 0; l < RMQ_BLOCK; l++)
        tops[l] = -HUGE_VAL;
    for (ptrdiff_t j = 0; j < count; j += RMQ_BLOCK) {
        KEEP_LOOP
        for (int l = 0; l < RMQ_BLOCK; l++)
            tops[l] = values[j + l] > tops[l] ? values[j + l] : tops[l];
    }
    for (int l = 0; l < RMQ_BLOCK; l++)
        top = tops[l] > top ? tops[l] : top;
    for (ptrdiff_t j = 0; j < count; j++)
        values[j] = bounded_exponential(values[j] - top);
    values[count] = top;
}

KERNEL void gram_lanes(const double *features, ptrdiff_t rows, ptrdiff_t count,
                       const double *weights, double *restrict lanes)
{
    for (ptrdiff_t at = 0; at < count; at += GRAM_CHUNK) {
        ptrdiff_t length = count - at < GRAM_CHUNK ? count - at : GRAM_CHUNK;
        double weighted[GRAM_CHUNK], *restrict sum = lanes;
        for (ptrdiff_t a = 0; a < rows; a++) {
            for (ptrdiff_t j = 0; j < length; j++)
                weighted[j] = weights[at + j] * features[a * count + at + j];
            for (ptrdiff_t b = 0; b <= a; b++, sum += RMQ_BLOCK) {
                const double *other = features + b * count + at;
                double total[RMQ_BLOCK];
                for (int l = 0; l < RMQ_BLOCK; l++)
                    total[l] = at ? sum[l] : 0.0;
                for (ptrdiff_t j = 0; j < length; j += RMQ_BLOCK) {
                    KEEP_LOOP
                    for (int l = 0; l < RMQ_BLOCK; l++)
                        total[l] += weighted[j + l] * other[j + l];
                }
                for (int l = 0; l < RMQ_BLOCK; l++)
                    sum[l] = total[l];
            }
        }
    }
    for (ptrdiff_t k = 0; k < rows * (rows + 1) / 2; k++)
        lanes[k] = lane_sum(lanes + k * RMQ_BLOCK);
}
