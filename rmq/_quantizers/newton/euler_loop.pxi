# The loop over time for a plain Euler scheme. It holds the GIL only to call the model, which
# is what lets threads build trees side by side.

from cpython.buffer cimport PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cpython.ref cimport Py_REFCNT
from libc.stdint cimport int64_t
from libc.string cimport strcmp

cdef extern from "_quantizers/newton/gil_handoff.h" nogil:
    void rmq_signal_gil_free()
    void rmq_spin_for_gil()

cdef object ndarray = np.ndarray


cdef int copy_if_plain(result, double* out, Py_ssize_t count, double bound) except -1:
    """Copy a number or a float64 vector within `bound`. False for anything else."""
    cdef Py_buffer view
    cdef Py_ssize_t i
    cdef bint plain = True
    if isinstance(result, (float, int)):
        out[0] = result
        for i in range(count):
            out[i] = out[0]
    elif type(result) is ndarray:
        PyObject_GetBuffer(result, &view, PyBUF_STRIDES | PyBUF_FORMAT)
        plain = view.ndim == 1 and view.shape[0] == count and strcmp(view.format, b"d") == 0
        for i in range(count if plain else 0):
            memcpy(out + i, <char*>view.buf + i * view.strides[0], sizeof(double))
        PyBuffer_Release(&view)
    else:
        return False
    for i in range(count if plain else 0):
        plain &= fabs(out[i]) <= bound
    return plain


@cython.final
cdef class Coefficient:
    """Calls the model's own method until it does something unusual, then the checked one."""

    cdef object method, checked, states
    cdef double[::1] view
    cdef Py_ssize_t references

    def __init__(self, method, checked):
        self.method, self.checked = method, checked

    cdef object copy_of(self, const double* x, Py_ssize_t count):
        """An array of the states. It is the last one again, unless the model has kept that."""
        if (
            self.states is None or self.view.shape[0] != count
            or Py_REFCNT(self.states) != self.references
        ):
            self.states = np.empty(count)
            self.view = self.states
            self.references = Py_REFCNT(self.states)
        memcpy(&self.view[0], x, count * sizeof(double))
        return self.states

    cdef int call(self, t, const double* x, Py_ssize_t count, double* out, double bound) except -1:
        try:
            if copy_if_plain(self.method(t, self.copy_of(x, count)), out, count, bound):
                return 0
        except (TypeError, ValueError, OverflowError):
            if self.method is self.checked:
                raise
        self.method, self.states = self.checked, None
        return copy_if_plain(self.method(t, self.copy_of(x, count)), out, count, bound)


def euler_loop(
    Solver solver not None, coefficients, steps, const double[::1] times,
    const int64_t[::1] sizes, table, double[:, ::1] records, double bound,
):
    """Fill `table` with rows of points, weights, a and b, one time after another.

    It comes with the first grid and its weights, and `sizes` starts with theirs. Each row of
    `records` gets the size, distortion, iterations and residual, and then the regression of the
    step's means on its sources. Returns the step that failed to converge or passed `bound`,
    or else 0.
    """
    cdef double[:, ::1] view = table
    cdef Mixture mixture = solver.mixture
    cdef Coefficient drift = Coefficient(coefficients.model.drift, coefficients.drift)
    cdef Coefficient diffusion = Coefficient(coefficients.model.diffusion, coefficients.diffusion)
    cdef Py_ssize_t i, k, at = 0, count = sizes[0]
    cdef double dt
    cdef bint converged
    for k in steps:
        t, dt = times[k - 1], times[k] - times[k - 1]
        drift.call(t, &view[0, at], count, &view[2, at], bound)
        diffusion.call(t, &view[0, at], count, &view[3, at], bound)
        mixture.resize(count)
        solver.prepare(mixture, sizes[k])
        with nogil:
            rmq_signal_gil_free()
            for i in range(at, at + count):
                view[2, i], view[3, i] = view[0, i] + dt * view[2, i], sqrt(dt) * view[3, i]
            regress(&view[0, at], &view[2, at], &view[1, at], count, &records[k, 4])
            mixture.fill(&view[2, at], &view[3, at], NULL, &view[1, at], -INFINITY)
            at += count
            converged = solver.run(sizes[k], &view[0, at], &view[1, at])
            count = solver.search.now.cells.size
            records[k, 0], records[k, 1] = count, solver.distortion()
            records[k, 2], records[k, 3] = solver.iterations, solver.search.now.residual
            rmq_spin_for_gil()
        if not (converged and count and -bound <= view[0, at] <= view[0, at + count - 1] <= bound):
            return k
        PyErr_CheckSignals()
    return 0
