# The value and its Greeks at the start, from the nodes around it.

# Beside an exercise boundary the start's value may be off by a share of its neighbour's premium
# over the payoff. Larger shares miss less often, and refine further.
cdef double DOUBT = 0.1  # if the start is exercised: the boundary may be a third of a cell off
cdef double HELD_DOUBT = 0.02  # if it is the first node that is held


cdef struct Parabola:
    # The weights of three adjacent nodes in the value, the slope and the curvature at one of them.
    double value[3]
    double slope[3]
    double curve[3]


cdef inline Py_ssize_t parabola_at(const double[::1] x, Py_ssize_t spot, Parabola* out) except -1:
    """Returns the first of the three nodes."""
    cdef Py_ssize_t k, first = min(max(spot - 1, 0), x.shape[0] - 3)
    cdef double own, one, other, scale
    if first < 0 or not 0 <= spot < x.shape[0]:
        raise ValueError("The start must be one of three nodes or more.")
    for k in range(3):
        own = x[first + k] - x[spot]
        one, other = x[first + (k + 1) % 3] - x[spot], x[first + (k + 2) % 3] - x[spot]
        scale = 1 / ((own - one) * (own - other))
        out.value[k] = first + k == spot
        out.slope[k], out.curve[k] = -(one + other) * scale, 2 * scale
    return first


cdef enum:  # the rows of what is read; one factor has those up to THETA
    VALUE, DELTA, GAMMA, THETA, SECOND_DELTA, CROSS_GAMMA, SECOND_GAMMA, RESULTS


cdef struct Fields:
    # Those at the start. With one factor, the second's are 0.
    double drift
    double variance
    double second_drift
    double second_variance
    double covariance
    double rate


@cython.final
cdef class Readout:
    """Weights for the value, delta, gamma and theta, which is minus the generator's result."""

    cdef double[RESULTS][3][3] weights
    cdef Py_ssize_t nx, ny, first_x, first_y, spot_x, spot_y
    cdef double gap_ratio
    cdef const double[::1] x

    def __init__(self, axes, fields, double slope, double curvature, double twist):
        """The last three are the fields of the frame's `Shear`."""
        cdef Parabola x, y
        cdef Fields f
        cdef Py_ssize_t i, j
        cdef const double[::1] nodes = axes[0].nodes
        memset(&y, 0, sizeof(y))
        self.x = nodes
        self.first_x, self.nx, self.ny = parabola_at(nodes, axes[0].spot, &x), nodes.shape[0], 1
        self.spot_x, i = axes[0].spot - self.first_x, self.first_x
        self.gap_ratio = (nodes[i + 1] - nodes[i]) / (nodes[i + 2] - nodes[i + 1])
        if len(axes) > 1:
            self.first_y, self.ny = parabola_at(axes[1].nodes, axes[1].spot, &y), len(axes[1].nodes)
            self.spot_y = axes[1].spot - self.first_y
            f.drift, f.variance, f.second_drift, f.second_variance, f.covariance, f.rate = fields
        else:
            y.value[0], f.second_drift, f.second_variance, f.covariance = 1, 0, 0, 0
            f.drift, f.variance, f.rate = fields
        for i in range(3):
            for j in range(3):
                self.weights[VALUE][i][j] = x.value[i] * y.value[j]
                self.weights[DELTA][i][j] = (
                    x.slope[i] * y.value[j] + slope * x.value[i] * y.slope[j]
                )
                self.weights[GAMMA][i][j] = (
                    x.curve[i] * y.value[j] + 2 * slope * x.slope[i] * y.slope[j]
                    + x.value[i] * (slope * slope * y.curve[j] + curvature * y.slope[j])
                )
                self.weights[SECOND_DELTA][i][j] = x.value[i] * y.slope[j]
                self.weights[CROSS_GAMMA][i][j] = x.slope[i] * y.slope[j] + x.value[i] * (
                    slope * y.curve[j] + twist * y.slope[j]
                )
                self.weights[SECOND_GAMMA][i][j] = x.value[i] * y.curve[j]
                self.weights[THETA][i][j] = (
                    (f.rate * x.value[i] - f.drift * x.slope[i] - 0.5 * f.variance * x.curve[i])
                    * y.value[j] - f.covariance * x.slope[i] * y.slope[j] - x.value[i]
                    * (f.second_drift * y.slope[j] + 0.5 * f.second_variance * y.curve[j])
                )

    def as_columns(self, rows):
        """The weights of a range of the results, on all the nodes."""
        cdef Py_ssize_t i, j, k, first = rows.start
        if not 0 <= first <= first + len(rows) <= RESULTS:
            raise ValueError("There are no such results.")
        result = np.zeros((self.nx, self.ny, len(rows)))
        cdef double[:, :, ::1] out = result
        for i in range(3):
            for j in range(min(self.ny, 3)):
                for k in range(out.shape[2]):
                    out[self.first_x + i, self.first_y + j, k] = self.weights[first + k][i][j]
        return result

    def read(self, const double[:, :, ::1] values not None, const double[:, :, ::1] obstacle):
        """Each column's results; and errors in them that come from an exercise boundary nearby."""
        cdef Py_ssize_t c, i, j, k, columns = values.shape[2], row = self.first_y + self.spot_y
        cdef double[3] premiums, added  # over the obstacle; and to the values, to make them smooth
        cdef double beyond, total
        cdef Parabola beside
        cdef bint is_exercised
        cdef int inward  # the neighbour away from a boundary that is beside the start, or -1
        cdef Py_ssize_t nx = self.nx, ny = self.ny, first = self.first_x
        if not (fits(values, nx, ny, columns) and fits(obstacle, nx, ny, columns)):
            raise ValueError("The arrays do not fit the axes.")
        cdef Py_ssize_t rows = RESULTS if ny > 1 else THETA + 1
        cdef const double[:, :, ::1] read
        result = np.zeros((rows, columns)), np.zeros((rows, columns))
        cdef double[:, ::1] out, doubts
        out, doubts = result
        for c in range(columns):
            is_exercised = added[0] = added[1] = added[2] = 0
            inward, read = -1, values
            if obstacle is not None and self.spot_x == 1:
                for i in range(3):
                    premiums[i] = values[first + i, row, c] - obstacle[first + i, row, c]
                is_exercised = premiums[1] <= 0
                read = obstacle if is_exercised else values
                for i in range(0, 3, 2):
                    if is_exercised:
                        doubts[VALUE, c] += DOUBT * premiums[i]
                        doubts[GAMMA, c] += self.weights[GAMMA][i][self.spot_y] * premiums[i]
                    elif premiums[i] <= 0 < premiums[2 - i]:
                        # Past the boundary, go on along the parabola of smooth pasting.
                        inward = 2 - i
                        beyond = sqrt(premiums[1]) - sqrt(premiums[inward])
                        beyond *= 1 / self.gap_ratio if i else self.gap_ratio
                        added[i] = min(sqrt(premiums[1]) + beyond, 0) ** 2
                        doubts[VALUE, c] += HELD_DOUBT * premiums[inward]
            for k in range(rows):
                total = 0
                for i in range(3):
                    total += self.weights[k][i][self.spot_y] * added[i]
                    for j in range(min(self.ny, 3)):
                        total += self.weights[k][i][j] * read[first + i, self.first_y + j, c]
                out[k, c] = 0 if k == THETA and is_exercised else total
            if inward >= 0 and 0 < first + inward < nx - 1:
                # Gamma is then the boundary's, which may be a node away. Compare the next node's.
                i = parabola_at(self.x, first + inward, &beside)
                total = -out[GAMMA, c]
                for k in range(3):
                    total += beside.curve[k] * values[i + k, row, c]
                doubts[GAMMA, c] = fabs(total)
        return result
