/* Nearest-neighbour scans. Indices travel as doubles, to share lanes with the distances. */

KERNEL void nearest_for_leaf(const double *leaf, ptrdiff_t dimension, const double *points,
                             const ptrdiff_t *candidates, ptrdiff_t count,
                             double *restrict least, double *restrict owner)
{
    for (int l = 0; l < RMQ_LEAF; l++)
        least[l] = HUGE_VAL, owner[l] = 0.0;
    for (ptrdiff_t k = 0; k < count; k++) {
        const double *point = points + candidates[k] * dimension;
        double distance[RMQ_LEAF], index = (double)candidates[k];
        for (int l = 0; l < RMQ_LEAF; l++)
            distance[l] = (leaf[l] - point[0]) * (leaf[l] - point[0]);
        for (ptrdiff_t axis = 1; axis < dimension; axis++)
            for (int l = 0; l < RMQ_LEAF; l++) {
                double gap = leaf[axis * RMQ_LEAF + l] - point[axis];
                distance[l] += gap * gap;
            }
        for (int l = 0; l < RMQ_LEAF; l++) {
            double old = least[l], held = owner[l];
            owner[l] = held + (index - held) * (distance[l] < old ? 1.0 : 0.0);
            least[l] = distance[l] < old ? distance[l] : old;
        }
    }
}

KERNEL ptrdiff_t nearest_in_columns(const double *columns, ptrdiff_t dimension, ptrdiff_t count,
                                    const double *sample, double *restrict distance)
{
    /* Squared distances are not negative, so their bits order as integers, whose minimum
     * the compiler may reorder. The last bits make room for the index. */
    int64_t least = INT64_MAX;
    for (ptrdiff_t j = 0; j < count; j++)
        distance[j] = (columns[j] - sample[0]) * (columns[j] - sample[0]);
    for (ptrdiff_t axis = 1; axis < dimension; axis++)
        for (ptrdiff_t j = 0; j < count; j++) {
            double gap = columns[axis * count + j] - sample[axis];
            distance[j] += gap * gap;
        }
    for (ptrdiff_t j = 0; j < count; j++) {
        int64_t bits;
        memcpy(&bits, distance + j, sizeof bits);
        bits = (bits & ~(int64_t)RMQ_INDEX_MASK) | j;
        least = bits < least ? bits : least;
    }
    return (ptrdiff_t)(least & RMQ_INDEX_MASK);
}
