# Local polynomial interpolation on a grid.

cdef inline double basis_at(const rmq_piece* piece, Py_ssize_t node, double u) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t power
    for power in range(RMQ_STENCIL - 1, -1, -1):
        total = total * u + piece.basis[power * RMQ_STENCIL + node]
    return total


cdef void integrate_basis(const rmq_piece* piece, double u, double* totals) noexcept nogil:
    """Integrate each basis function from u to the top of the piece."""
    cdef double top = 1, bottom = 1, factor
    cdef Py_ssize_t power, node
    memset(totals, 0, RMQ_STENCIL * sizeof(double))
    for power in range(RMQ_STENCIL):
        top, bottom = 0.5 * top, u * bottom
        factor = (top - bottom) / ((power + 1) * piece.inverse_width)
        for node in range(RMQ_STENCIL):
            totals[node] += factor * piece.basis[power * RMQ_STENCIL + node]


@cython.final
cdef class Axis:
    """Values between two nodes come from the polynomial through the eight nearest.

    The degree falls toward the ends, where a one-sided stencil would be unstable.
    """

    def __init__(self, nodes, int lower=OPEN, int upper=OPEN):
        self.nodes = np.array(nodes, dtype=np.float64)
        cdef double[::1] view = self.nodes
        cdef Py_ssize_t j, node, size = view.shape[0]
        cdef double[RMQ_STENCIL] totals
        cdef double* measure
        if size < RMQ_STENCIL:
            raise ValueError("An axis needs at least eight nodes.")
        self.size, self.x, self.memory = size, &view[0], Buffer()
        self.pieces = <rmq_piece*>self.memory.reserve(
            size * (sizeof(rmq_piece) + (RMQ_STENCIL + 1) * sizeof(double))
        )
        self.measure = <double*>(self.pieces + size)
        self.beyond = self.measure + size
        self.ends[0], self.ends[1] = lower, upper
        with nogil:
            memset(self.measure, 0, size * sizeof(double))
            for j in range(size - 2, -1, -1):
                self.fit_piece(j)
                integrate_basis(self.pieces + j, -0.5, totals)
                measure = self.measure + self.pieces[j].first
                for node in range(RMQ_STENCIL):
                    self.beyond[j * RMQ_STENCIL + node] = measure[node]
                    measure[node] += totals[node]
            self.is_regular = True
            for j in range(1, size - 1):
                self.is_regular &= 0.25 < self.measure[j] / (self.x[j + 1] - self.x[j - 1]) < 1

    cdef void fit_piece(self, Py_ssize_t j) noexcept nogil:
        cdef rmq_piece* piece = self.pieces + j
        cdef Py_ssize_t node, other, power, count, begin
        cdef double[RMQ_STENCIL] u
        cdef double[RMQ_STENCIL + 1] product
        cdef double scale, term
        count = min(
            max(2 * (j + 1), 2 if self.ends[0] == OPEN else 4),
            max(2 * (self.size - 1 - j), 2 if self.ends[1] == OPEN else 4),
            <Py_ssize_t>RMQ_STENCIL,
        )
        begin = min(max(j + 1 - count // 2, 0), self.size - count)
        memset(piece, 0, sizeof(rmq_piece))
        piece.first = min(max(j + 1 - RMQ_STENCIL // 2, 0), self.size - RMQ_STENCIL)
        piece.middle = 0.5 * (self.x[j] + self.x[j + 1])
        piece.inverse_width = 1 / (self.x[j + 1] - self.x[j])
        # Each basis function is the product of all (u - u_k), less its own factor.
        product[0] = 1
        for node in range(count):
            u[node] = (self.x[begin + node] - piece.middle) * piece.inverse_width
            product[node + 1] = 1
            for power in range(node, 0, -1):
                product[power] = product[power - 1] - u[node] * product[power]
            product[0] *= -u[node]
        for node in range(count):
            scale = 1
            for other in range(count):
                scale *= u[node] - u[other] + (other == node)
            scale, term = 1 / scale, 0
            for power in range(count - 1, -1, -1):
                term = product[power + 1] + u[node] * term
                piece.basis[power * RMQ_STENCIL + begin - piece.first + node] = scale * term

    cdef Py_ssize_t piece_at(self, double x) noexcept nogil:
        return count_below(self.x + 1, self.size - 2, x)

    cdef Py_ssize_t least_depth(self, int side) noexcept nogil:
        return RMQ_STENCIL - 1 if self.ends[side] == NATURAL else 1

    cdef void extend(
        self, int side, double x, double weight, Py_ssize_t depth, double* row
    ) noexcept nogil:
        """Add to `row` the weights for a point beyond one end, from the nodes within `depth`."""
        # A parabola is unstable far outside the layer that the grid was refined for.
        cdef int j, k, count = 3 if self.ends[side] == NATURAL and depth < 12 else 2
        cdef Py_ssize_t[3] anchors = [0, depth - 3 if count == 3 else depth, depth]
        cdef double share
        for j in range(3 if side else 0):
            anchors[j] = self.size - 1 - anchors[j]
        for j in range(count):
            share = weight
            for k in range(count):
                if k != j:
                    share *= (x - self.x[anchors[k]]) / (self.x[anchors[j]] - self.x[anchors[k]])
            row[anchors[j]] += share

    cdef Py_ssize_t weights_at(self, double x, double* weights) noexcept nogil:
        """The weights of eight nodes for the value at x. Returns the first of the nodes."""
        cdef Py_ssize_t node
        cdef const rmq_piece* piece
        if x < self.x[0] and self.ends[0] == REFLECTING:
            x = 2 * self.x[0] - x
        piece = self.pieces + self.piece_at(x)
        if self.x[0] <= x <= self.x[self.size - 1]:
            for node in range(RMQ_STENCIL):
                weights[node] = basis_at(piece, node, (x - piece.middle) * piece.inverse_width)
        else:
            memset(weights, 0, RMQ_STENCIL * sizeof(double))
            self.extend(x > self.x[0], x, 1, self.least_depth(x > self.x[0]), weights - piece.first)
        return piece.first

    cdef void share_above(self, Py_ssize_t j, double x, double* shares) noexcept nogil:
        """The part of each basis function's integral that lies above x, which is in piece j."""
        cdef const rmq_piece* piece = self.pieces + j
        cdef Py_ssize_t node
        integrate_basis(piece, (x - piece.middle) * piece.inverse_width, shares)
        for node in range(RMQ_STENCIL):
            shares[node] += self.beyond[j * RMQ_STENCIL + node]
            shares[node] /= self.measure[piece.first + node]

    @property
    def walls(self):
        """The end nodes that can hold mass of their own."""
        return [-side for side in range(2) if self.ends[side] in (NATURAL, ABSORBING)]

    def interpolation(self, const double[::1] points):
        """The columns and weights, eight to a row, of the matrix from nodes to `points`."""
        cdef Py_ssize_t i
        cdef Py_ssize_t[::1] first = np.empty(points.shape[0], dtype=np.intp)
        cdef double[:, ::1] weights = np.empty((points.shape[0], RMQ_STENCIL))
        with nogil:
            for i in range(points.shape[0]):
                first[i] = self.weights_at(points[i], &weights[i, 0])
        return first.base[:, None] + np.arange(RMQ_STENCIL), weights.base
