# Rows with the step's own mean and variance.
#
# A saved tree holds only its step laws, so these rules and numbers are part of the file format.

cdef double MATCHED_REACH = 6.5  # deviations; the mass beyond is 1e-10, which the tilt restores
cdef double NARROW = 1.0 / 3  # variance over squared gap at which three points have normal kurtosis
cdef double MAX_SKEW = 0.25  # of c / b in the prior; its expansion in c / b fails beyond
cdef double LEAST_FACTOR = 0.5  # of a last, linear tilt; less would bend the tails out of shape
cdef double MAX_TILT = 8  # change of a log weight in one step; more saves steps, but can overshoot
cdef double SINGULAR = 1e-4  # a determinant below this share of its terms loses digits of the mean

cdef enum:
    MAX_TILTS = 40  # then the row is taken to be out of the tilt's reach


cdef inline double least_of_parabola(const double* p, double low, double high) noexcept nogil:
    cdef double z = low if p[1] + p[2] * (low + high) > 0 else high
    if p[2] > 0:
        z = min(max(-0.5 * p[1] / p[2], low), high)
    return p[0] + z * (p[1] + z * p[2])


cdef inline void skewed_exponent(double skew, double* exponent) noexcept nogil:
    """The quartic log density with the third and fourth moments of Z + skew Z^2, standardised.

    To second order it is -3 s z - z^2 / 2 + s z^3 - 2.5 s^2 z^4. The rational factors are fitted
    to the exact solution up to MAX_SKEW, and hold it to a few per cent; without them the skewness
    is a tenth short at s = 0.05.
    """
    cdef double square = skew * skew
    exponent[2] = skew / (1 - 54 * square / (1 + 134 * square))
    exponent[3] = -2.5 * square / (1 + square * (30 + 33 / (1 + 175 * square)))
    exponent[0], exponent[1] = -1.5 * (skew + exponent[2]), -0.5


@cython.final
cdef class MatchedLine(Line):
    """Rows as near the step's mean and variance as the grid allows, the mean first."""

    cdef double* volume
    cdef double* z
    cdef double* window  # the volumes in reach, in deviations

    def __init__(self, grid, double level, bint absorbs):
        cdef Py_ssize_t j, last
        self.allocate(grid, level, absorbs, 3)
        self.volume, self.z = self.point + self.stride, self.point + 2 * self.stride
        self.window, last = self.z + self.stride, self.free - 1
        for j in range(self.free):
            self.volume[j] = 0.5 * (self.point[j + 1] - self.point[j - 1])
        if last > 0:  # an end cell is as wide outward as inward, unless the boundary is nearer
            self.volume[0] += min(self.volume[0], self.point[0] - level)
            self.volume[last] *= 2

    cdef void fill(self, rmq_source law, double deviations) noexcept nogil:
        cdef Moments part = free_part(law.a, law.b, law.c, law.weight, self.level, self.absorbs)
        cdef double skew = 0, variance = law.b * law.b + 2 * law.c * law.c
        self.begin = self.end = 0
        if law.c != 0 and variance > 0:  # a sixth of the skewness
            skew = law.c / sqrt(variance) * (1 - 2 * law.c * law.c / (3 * variance))
        if self.free and part.mass > 0:
            self.match(part, min(max(skew, -MAX_SKEW), MAX_SKEW), min(deviations, MATCHED_REACH))
            self.begin += self.absorbs
            self.end += self.absorbs
        if self.absorbs:
            self.absorb(1 - part.mass if self.free else 1)

    cdef void match(self, Moments part, double skew, double deviations) noexcept nogil:
        cdef Py_ssize_t above = count_below(self.point, self.free, part.mean)
        cdef double gap
        if above == 0 or above == self.free:
            self.begin = above - (above > 0)
            self.end, self.row[self.absorbs + self.begin] = self.begin + 1, part.mass
            return
        gap = self.point[above] - self.point[above - 1]
        if not (part.variance > NARROW * gap * gap and self.tilt(part, skew, deviations, above)):
            self.bracket(part, above)

    cdef inline double variance_of(
        self, double mean, Py_ssize_t low, Py_ssize_t high
    ) noexcept nogil:
        """That of the one law on these two points that has this mean."""
        return (mean - self.point[low]) * (self.point[high] - mean)

    cdef void bracket(self, Moments part, Py_ssize_t above) noexcept nogil:
        """Mix the two points beside the mean with the nearest two that have variance to spare."""
        cdef const double* x = self.point
        cdef Py_ssize_t low = above - 1, high = above, last = self.free - 1
        cdef double mean = part.mean, least = self.variance_of(mean, low, high), most = least
        cdef double outer = 0
        while most < part.variance and (low > 0 or high < last):
            if high == last or (low > 0 and mean - x[low - 1] <= x[high + 1] - mean):
                low -= 1
            else:
                high += 1
            most = self.variance_of(mean, low, high)
        if most > least:
            outer = min((part.variance - least) / (most - least), 1)
        self.begin, self.end = low, high + 1
        memset(self.row + self.absorbs + low, 0, (high + 1 - low) * sizeof(double))
        self.add_pair(part.mass * (1 - outer), mean, above - 1, above)
        self.add_pair(part.mass * outer, mean, low, high)

    cdef inline void add_pair(
        self, double mass, double mean, Py_ssize_t low, Py_ssize_t high
    ) noexcept nogil:
        cdef double gap = self.point[high] - self.point[low]
        self.row[self.absorbs + low] += mass * ((self.point[high] - mean) / gap)
        self.row[self.absorbs + high] += mass * ((mean - self.point[low]) / gap)

    cdef bint tilt(
        self, Moments part, double skew, double deviations, Py_ssize_t above
    ) noexcept nogil:
        """Tilt density times volume by exp(l1 z + l2 z^2), until z has mean 0 and variance 1.

        Newton's step for l solves Cov(f) l = (0, 1) - E f, with f = (z, z^2). The factor
        1 + l (f - E f) then gives those moments exactly, so it ends the search if it is positive.
        """
        cdef const rmq_kernels* kernels = active_kernels()
        cdef double deviation = sqrt(part.variance), radius = deviations * deviation
        cdef Py_ssize_t first = count_below(self.point, above, part.mean - radius)
        cdef Py_ssize_t count = above - first + count_below(
            self.point + above, self.free - above, part.mean + radius
        )
        if count < 3:
            return False
        cdef double* row = self.row + self.absorbs + first
        cdef double[4] exponent
        skewed_exponent(skew, exponent)
        cdef double[5] m
        cdef double[3] factor
        cdef double l1 = 0, l2 = 0, low, high, length, dual, best = INFINITY
        cdef int k, _attempt
        kernels.standardise(
            self.point + first, self.volume + first, count, part.mean, 1 / deviation, self.z,
            self.window,
        )
        low, high = self.z[0], self.z[count - 1]
        for _attempt in range(MAX_TILTS):
            kernels.tilt_row(self.z, self.window, count, exponent, row, m)
            dual = log(m[0]) - exponent[1] if best < INFINITY else 0  # convex, and least at the end
            if not dual <= best:
                l1, l2 = 0.5 * l1, 0.5 * l2
                exponent[0], exponent[1] = exponent[0] - l1, exponent[1] - l2
                continue
            if not newton_factor(m, factor):
                return False
            if least_of_parabola(factor, low, high) >= LEAST_FACTOR:
                length = part.mass / m[0]
                for k in range(3):
                    factor[k] *= length
                kernels.times_parabola(self.z, count, factor, row)
                self.begin, self.end = first, first + count
                return True
            best = log(m[0]) - exponent[1]
            l1, l2 = factor[1], factor[2]
            factor[0], factor[1], factor[2] = 1 - factor[0], -l1, -l2  # the fall in log weight
            length = min(MAX_TILT / max(-least_of_parabola(factor, low, high), 1), 1)
            l1, l2 = length * l1, length * l2
            exponent[0], exponent[1] = exponent[0] + l1, exponent[1] + l2
        return False


cdef inline bint newton_factor(const double* m, double* factor) noexcept nogil:
    """The parabola 1 + l (f - E f), from the sums of z^0 to z^4. False if it is ill-determined."""
    cdef double inverse = 1 / m[0], mean = m[1] * inverse, square = m[2] * inverse
    cdef double c11 = square - mean * mean, c12 = m[3] * inverse - mean * square
    cdef double c22 = m[4] * inverse - square * square, determinant = c11 * c22 - c12 * c12
    if not determinant > SINGULAR * square * m[4] * inverse:
        return False
    factor[1] = (-mean * c22 - (1 - square) * c12) / determinant
    factor[2] = ((1 - square) * c11 + mean * c12) / determinant
    factor[0] = 1 - factor[1] * mean - factor[2] * square
    return True
