# The value and its Greeks at the start, from the nodes around it.

# Of a neighbour's premium, which an exercised start may have in truth: a third of a cell, squared.
cdef double DOUBT = 0.1
cdef double HELD_DOUBT = 0.02  # likewise for the first held node; more refines further there


cdef inline Py_ssize_t parabola_at(const double[::1] x, Py_ssize_t spot, double* out) except -1:
    """Fill three rows with the weights of the value, the slope and the curvature."""
    cdef Py_ssize_t k, first = min(max(spot - 1, 0), x.shape[0] - 3)
    cdef double own, one, other, scale
    if first < 0 or not 0 <= spot < x.shape[0]:
        raise ValueError("The start must be one of three nodes or more.")
    for k in range(3):
        own = x[first + k] - x[spot]
        one, other = x[first + (k + 1) % 3] - x[spot], x[first + (k + 2) % 3] - x[spot]
        scale = 1 / ((own - one) * (own - other))
        out[k], out[3 + k], out[6 + k] = first + k == spot, -(one + other) * scale, 2 * scale
    return first


@cython.final
cdef class Readout:
    """Weights for the value, delta, gamma and theta, which is minus the generator's result."""

    cdef double[4][3][3] weights
    cdef Py_ssize_t nx, ny, first_x, first_y, spot_x, spot_y
    cdef double gap_ratio
    cdef const double[::1] x

    def __init__(self, axes, fields):
        """`fields` are the true process's, at the start."""
        cdef double[9] x, y
        cdef double[6] f
        cdef Py_ssize_t i, j, k
        cdef const double[::1] nodes = axes[0].nodes
        memset(y, 0, sizeof(y))
        self.x = nodes
        self.first_x, self.nx, self.ny = parabola_at(nodes, axes[0].spot, x), nodes.shape[0], 1
        self.spot_x, i = axes[0].spot - self.first_x, self.first_x
        self.gap_ratio = (nodes[i + 1] - nodes[i]) / (nodes[i + 2] - nodes[i + 1])
        if len(axes) > 1:
            self.first_y, self.ny = parabola_at(axes[1].nodes, axes[1].spot, y), len(axes[1].nodes)
            self.spot_y = axes[1].spot - self.first_y
            f = fields
        else:
            y[0] = 1
            f = [fields[0], fields[1], 0, 0, 0, fields[2]]
        for i in range(3):
            for j in range(3):
                for k in range(3):
                    self.weights[k][i][j] = x[3 * k + i] * y[j]
                self.weights[3][i][j] = (
                    (f[5] * x[i] - f[0] * x[3 + i] - 0.5 * f[1] * x[6 + i]) * y[j]
                    - x[i] * (f[2] * y[3 + j] + 0.5 * f[3] * y[6 + j]) - f[4] * x[3 + i] * y[3 + j]
                )

    def as_columns(self, int count):
        """The first `count` sets of weights, on all the nodes."""
        cdef Py_ssize_t i, j, k
        result = np.zeros((self.nx, self.ny, min(count, 4)))
        cdef double[:, :, ::1] out = result
        for i in range(3):
            for j in range(min(self.ny, 3)):
                for k in range(out.shape[2]):
                    out[self.first_x + i, self.first_y + j, k] = self.weights[k][i][j]
        return result

    def read(self, const double[:, :, ::1] values not None, const double[:, :, ::1] obstacle):
        """Rows of the four results, and of the doubts in the value and gamma near a boundary."""
        cdef Py_ssize_t c, i, j, k, columns = values.shape[2], row = self.first_y + self.spot_y
        cdef double[3] gains, added
        cdef double beyond, total
        cdef double[9] beside
        cdef bint is_exercised
        cdef int inward  # the neighbour away from a boundary that is beside the start, or -1
        cdef Py_ssize_t nx = self.nx, ny = self.ny, first = self.first_x
        if not (fits(values, nx, ny, columns) and fits(obstacle, nx, ny, columns)):
            raise ValueError("The arrays do not fit the axes.")
        result = np.zeros((6, columns))
        cdef double[:, ::1] out = result
        for c in range(columns):
            is_exercised = added[0] = added[1] = added[2] = 0
            inward = -1
            if obstacle is not None and self.spot_x == 1:
                for i in range(3):
                    gains[i] = values[first + i, row, c] - obstacle[first + i, row, c]
                is_exercised = gains[1] <= 0
                for i in range(0, 3, 2):
                    if is_exercised:
                        added[i] = -gains[i]
                        out[4, c] += DOUBT * gains[i]
                        out[5, c] += self.weights[2][i][self.spot_y] * gains[i]
                    elif gains[i] <= 0 < gains[2 - i]:
                        # Past the boundary, go on along the parabola of smooth pasting.
                        beyond = sqrt(gains[1]) - sqrt(gains[2 - i])
                        beyond *= 1 / self.gap_ratio if i else self.gap_ratio
                        added[i] = min(sqrt(gains[1]) + beyond, 0) ** 2
                        inward = 2 - i
                        out[4, c] += HELD_DOUBT * gains[inward]
            for k in range(4 - is_exercised):
                total = 0
                for i in range(3):
                    total += self.weights[k][i][self.spot_y] * added[i]
                    for j in range(min(self.ny, 3)):
                        total += self.weights[k][i][j] * values[first + i, self.first_y + j, c]
                out[k, c] = total
            if inward >= 0 and 0 < first + inward < nx - 1:
                # That parabola has the boundary's curvature, which may be a node away.
                i = parabola_at(self.x, first + inward, beside)
                total = -out[2, c]
                for k in range(3):
                    total += beside[6 + k] * values[i + k, row, c]
                out[5, c] = fabs(total)
        return result
