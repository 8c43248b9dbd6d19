# The law of one pricing step: three moments, and the shifted lognormal that has them.

cdef struct Lognormal:
    # mean + scale * (exp(shape * Z - shape^2 / 2) - 1), increasing in Z
    double mean
    double scale
    double shape


cdef Lognormal lognormal(double mean, double deviation, double skewness) noexcept nogil:
    # A larger skewness would bring a fourth moment that no diffusion has.
    cdef double half = 0.5 * min(max(fabs(skewness), 3e-7), 3.7)
    cdef double square = cbrt(half + sqrt(half * half + 1)) ** 2
    cdef double variation = 2 * half / (square + 1 + 1 / square)  # solves w^3 + 3 w = skewness
    cdef double sign = -1 if skewness < 0 else 1
    return Lognormal(
        mean, sign * max(deviation, 1e-150) / variation, sign * sqrt(log1p(variation * variation))
    )


cdef inline double state_at(const Lognormal* law, double z) noexcept nogil:
    return law.mean + law.scale * (exp(law.shape * (z - 0.5 * law.shape)) - 1)


cdef inline double normal_at(const Lognormal* law, double x) noexcept nogil:
    """The inverse of `state_at`; huge outside the support."""
    cdef double growth = 1 + (x - law.mean) / law.scale
    if not growth > 0:
        return -1e100 / law.shape
    return log(min(growth, 1e300)) / law.shape + 0.5 * law.shape


cdef inline void moment_rates(
    const double* b, const double* q, const double* m, double* rates
) noexcept nogil:
    """How the shift, variance and third moment `m` grow, if b and q = sigma^2 are parabolas."""
    rates[0] = b[0] + b[1] * m[0] + 0.5 * b[2] * m[1]
    rates[1] = 2 * b[1] * m[1] + q[0] + q[1] * m[0] + 0.5 * q[2] * (m[1] + m[0] * m[0])
    rates[2] = (3 * b[1] + 1.5 * q[2]) * m[2] + 3 * (q[1] + q[2] * m[0]) * m[1]


def step_moments(const double[:, :, ::1] parabolas, double dt):
    """The shift, deviation and skewness of a step from each state.

    `parabolas[k, 0]` and `parabolas[k, 1]` are the k-th derivatives of the drift and of the
    squared diffusion. The result has weak order 2, and stays stable under stiff drifts.
    """
    if parabolas.shape[0] != 3 or parabolas.shape[1] != 2:
        raise ValueError("parabolas must have shape (3, 2, states).")
    cdef double[:, ::1] result = np.zeros((3, parabolas.shape[2]))
    cdef double[3] b, q, m, trial, rates, total
    cdef double[4] lead = [0.5, 0.5, 1, 0]
    cdef double[4] share = [1, 2, 2, 1]
    cdef Py_ssize_t i, k, stage, substeps, _substep
    cdef double span, growth
    with nogil:
        for i in range(parabolas.shape[2]):
            for k in range(3):
                b[k], q[k], m[k] = parabolas[k, 0, i], parabolas[k, 1, i], 0
            span = dt if b[1] * dt > -20 else -20 / b[1]  # by then it has settled
            # These limits act only where a step is far too long, and lift as it shortens.
            b[1] = min(b[1], 1 / span)
            growth = span * min(0.5 * q[2], q[1] * q[1] / (4 * q[0] + 1e-300))
            for k in range(3 if growth > 0.6 else 0):
                q[k] *= 0.6 / growth
            b[2] /= max(fabs(b[2]) * span * sqrt(q[0] * span) / max(1, -b[1] * span), 1)
            q[2] = min(max(q[2], -1 / span), 2 / span)
            substeps = 1 + <Py_ssize_t>min(span * (8 * fabs(b[1]) + 8 * fabs(q[2])), 200)
            span /= substeps
            for _substep in range(substeps):  # the classical Runge-Kutta method
                for k in range(3):
                    trial[k], total[k] = m[k], 0
                for stage in range(4):
                    moment_rates(b, q, trial, rates)
                    for k in range(3):
                        total[k] += share[stage] * rates[k]
                        trial[k] = m[k] + lead[stage] * span * rates[k]
                for k in range(3):
                    m[k] += span / 6 * total[k]
            result[0, i] = m[0]
            if m[1] > 0:
                result[1, i] = sqrt(m[1])
                result[2, i] = m[2] / m[1] / result[1, i]
    return result.base


def step_quantiles(const double[::1] x, const double[:, ::1] moments, double z):
    """Where each step ends for the normal draws -z, 0 and z."""
    if moments.shape[0] != 3 or moments.shape[1] != x.shape[0]:
        raise ValueError("moments must have shape (3, states).")
    cdef double[:, ::1] result = np.empty((3, x.shape[0]))
    cdef Py_ssize_t i, k
    cdef Lognormal law
    for i in range(x.shape[0]):
        law = lognormal(x[i] + moments[0, i], moments[1, i], moments[2, i])
        for k in range(3):
            result[k, i] = state_at(&law, (k - 1) * z)
    return result.base
