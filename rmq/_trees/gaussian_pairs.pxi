# The paper's rows on a product grid: the probability of each rectangle under a normal pair.
#
# The pair shares one normal U, and given U its factors are independent. So a row is a sum, over a
# trapezoid rule in U, of outer products of the factors' rows. Sources whose second factors have
# one law, as on a line of most models' grids, share that factor's rows and the outer products.

cdef double MAX_CORRELATION = 0.999  # the rule needs ever more points as it nears 1
cdef double SPACING = 0.85  # of the rule, over the integrand's width; it then errs by 1e-12
cdef double PAIR_REACH = 8.3  # deviations in the plane; the mass beyond is 1e-15
cdef double SAME_LAW = 1e-14  # a relative difference that is only rounding


cdef struct Rule:
    # Nodes u = m gap for |m| <= count. A factor is shared * u + own * Z, in its deviations.
    Py_ssize_t count
    double gap
    double total
    double shared
    double own


cdef Rule trapezoid_rule(double correlation) noexcept nogil:
    cdef double rho = min(fabs(correlation), MAX_CORRELATION)
    cdef double gap = SPACING * sqrt((1 - rho) / (1 + rho))
    cdef Py_ssize_t m
    cdef Rule rule = Rule(
        <Py_ssize_t>(PAIR_REACH / gap) if rho > 0 else 0, gap, 0, sqrt(rho), sqrt(1 - rho)
    )
    for m in range(-rule.count, rule.count + 1):
        rule.total += exp(-0.5 * (m * gap) ** 2)
    return rule


cdef inline bint share_second_law(const Pair* one, const Pair* other) noexcept nogil:
    return (
        one.second_mean == other.second_mean
        and fabs(one.second_deviation - other.second_deviation) <= SAME_LAW * one.second_deviation
        and fabs(one.correlation - other.correlation) <= SAME_LAW
    )


@cython.final
cdef class GaussianPairRows(PairRows):
    cdef Buffer line_memory

    def __cinit__(self):
        self.line_memory = Buffer()

    cdef Py_ssize_t fill(self, Py_ssize_t source) except -1 nogil:
        cdef double one = 1
        memset(self.weights, 0, self.targets * sizeof(double))
        self.carry_group(source, source + 1, &one, 1, False, self.weights)
        self.runs[0] = Run(0, self.targets)
        return 1

    cdef int carry(
        self, const double* given, Py_ssize_t columns, bint back, double* out
    ) except -1 nogil:
        cdef Py_ssize_t begin = 0, end
        while begin < self.sources:
            end = begin + 1
            while end < self.sources and share_second_law(self.pair(begin), self.pair(end)):
                end += 1
            if back:
                self.carry_group(begin, end, given, columns, back, out + begin * columns)
            else:
                self.carry_group(begin, end, given + begin * columns, columns, back, out)
            begin = end
        return 0

    cdef int carry_group(
        self, Py_ssize_t begin, Py_ssize_t end, const double* given, Py_ssize_t columns, bint back,
        double* out,
    ) except -1 nogil:
        """As `carry`, where the array that goes by source starts at source `begin`."""
        cdef const rmq_kernels* kernels = active_kernels()
        cdef const Pair* pair = self.pair(begin)
        cdef Rule rule = trapezoid_rule(pair.correlation)
        cdef Py_ssize_t i, j, m, width = self.first.size * columns
        cdef double u, share, radius
        cdef double* along = self.line_values(width)  # one number for each point of a line
        for m in range(-rule.count, rule.count + 1):
            u = m * rule.gap
            share, radius = exp(-0.5 * u * u) / rule.total, sqrt(max(PAIR_REACH ** 2 - u * u, 0))
            self.second.fill(rmq_source(
                pair.second_mean + copysign(rule.shared, pair.correlation) * u
                * fabs(pair.second_deviation), rule.own * pair.second_deviation, 0, share,
            ), radius)
            j, i = self.second.begin, self.second.end - self.second.begin
            memset(along, 0, width * sizeof(double))
            if back:
                kernels.gather(self.second.row + j, i, given + j * width, width, along)
                self.along_line(begin, end, &rule, u, radius, along, columns, back, out)
            else:
                self.along_line(begin, end, &rule, u, radius, given, columns, back, along)
                kernels.scatter(self.second.row + j, i, along, width, out + j * width)
            self.count_work((i + end - begin) * width)
        return 0

    cdef double* line_values(self, Py_ssize_t width) except NULL nogil:
        if width * sizeof(double) >= self.line_memory.capacity:
            with gil:
                self.line_memory.reserve(width * sizeof(double))
        return <double*>self.line_memory.data

    cdef void along_line(
        self, Py_ssize_t begin, Py_ssize_t end, const Rule* rule, double u, double radius,
        const double* given, Py_ssize_t columns, bint back, double* out,
    ) noexcept nogil:
        """Apply the first factor's rows, given U = u."""
        cdef const rmq_kernels* kernels = active_kernels()
        cdef const Pair* pair
        cdef Py_ssize_t i, j, count
        for i in range(end - begin):
            pair = self.pair(begin + i)
            self.first.fill(rmq_source(
                pair.mean + rule.shared * u * fabs(pair.deviation), rule.own * pair.deviation, 0,
                pair.survival,
            ), radius)
            j, count = self.first.begin, self.first.end - self.first.begin
            if back:
                kernels.gather(
                    self.first.row + j, count, given + j * columns, columns, out + i * columns
                )
            else:
                kernels.scatter(
                    self.first.row + j, count, given + i * columns, columns,
                    out + j * columns,
                )
