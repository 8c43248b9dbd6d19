# One step toward a stationary grid: Newton's, Lloyd's, or as in Levenberg-Marquardt one between.

# No minimum couples two cells by more than their masses' harmonic sum, but a spike in the density
# can. Nearer 1 keeps Newton's step exact for longer, and its matrix nearer singular.
cdef double MAX_COUPLING = 0.98
# What one step may do to a gap. Bolder steps are fewer, but more often rejected.
cdef double MAX_GAP_LOSS = 0.8, MAX_GAP_GAIN = 4
cdef double SHORT_STEP = 0.25  # a step cut to less than this share calls for more damping
# How the damping changes. Quick changes waste fewer steps, but swing past the best value.
cdef double DAMPING_NUDGE = 2, DAMPING_RISE = 8, DAMPING_FALL = 6
cdef double DAMPING_AFTER_LLOYD = 0.25
cdef double LEAST_DAMPING = 0.25  # over the size squared; below the Hessian's eigenvalues
cdef double DAMPING_AFTER_FAILURE = 4  # times the least, so that the next step differs enough
cdef double DISTORTION_ROUNDING = 16 * DBL_EPSILON  # a smaller gain says nothing
cdef double RESIDUAL_SLACK = 2  # how far the residual may rise when the gain says nothing


cdef Py_ssize_t lloyd_step(Iterates search, Py_ssize_t run) except -1 nogil:
    """Move to the centroids, with Nesterov's momentum. Return the length of its run."""
    cdef const Cells* cells = &search.now.cells
    cdef double* previous = search.beside
    cdef double* target = search.diagonal
    cdef double progress = 0
    cdef Py_ssize_t j
    for j in range(cells.size):
        target[j] = centroid(cells, j) if cells.mass[j] > 0 else cells.point[j]
        if run:
            progress += cells.first[j] * (target[j] - previous[j])
    if not progress > 0:
        run = 0
    search.trial.cells.size = cells.size
    for j in range(cells.size):
        search.trial.cells.point[j] = target[j]
        if run:
            search.trial.cells.point[j] += run / (run + 3.0) * (target[j] - previous[j])
        previous[j] = target[j]
    if search.is_trial_ordered():
        search.measure(&search.trial)
        if run == 0 or search.trial.idle == 0:
            search.accept()
            return run + 1
    return 0


cdef bint newton_direction(Iterates search, double damping) noexcept nogil:
    """Solve for the step. Damping 0 is Newton's and 1 is Lloyd's."""
    cdef const Cells* cells = &search.now.cells
    cdef const double* mass = cells.mass
    cdef Py_ssize_t j
    cdef double link = 0
    for j in range(cells.size):
        search.diagonal[j] = mass[j] - link
        search.step[j] = cells.first[j]
        if j + 1 < cells.size:
            link = coupling(cells, j)
            if link * (mass[j] + mass[j + 1]) > MAX_COUPLING * mass[j] * mass[j + 1]:
                link = MAX_COUPLING * mass[j] * mass[j + 1] / (mass[j] + mass[j + 1])
            link *= 1 - damping
            search.diagonal[j] -= link
            search.beside[j] = -link
    return thomas(cells.size, search.diagonal, search.beside, search.step)


cdef double safe_length(Iterates search) noexcept nogil:
    """The share of the step that keeps every gap, and the room at each end, within its limits."""
    cdef const double* x = search.now.cells.point
    cdef const double* step = search.step
    cdef Py_ssize_t j, last = search.now.cells.size - 1
    cdef double length = 1, change, gap
    for j in range(last):
        change, gap = step[j + 1] - step[j], x[j + 1] - x[j]
        if length * change < -MAX_GAP_LOSS * gap:
            length = -MAX_GAP_LOSS * gap / change
        elif length * change > MAX_GAP_GAIN * gap:
            length = MAX_GAP_GAIN * gap / change
    if length * step[0] < MAX_GAP_LOSS * (search.law.lower - x[0]):
        length = MAX_GAP_LOSS * (search.law.lower - x[0]) / step[0]
    if length * step[last] > MAX_GAP_LOSS * (search.law.upper - x[last]):
        length = MAX_GAP_LOSS * (search.law.upper - x[last]) / step[last]
    return length


cdef double newton_step(Iterates search, double damping) except -1 nogil:
    """Try one damped step, and return the damping for the next."""
    cdef Py_ssize_t j, size = search.now.cells.size
    cdef double least = LEAST_DAMPING / (<double>size * size)
    cdef double length, gain, noise
    while damping < 1 and not newton_direction(search, damping):
        damping = min(max(DAMPING_NUDGE * damping, least), 1)
    if damping == 1:
        lloyd_step(search, 0)
        return DAMPING_AFTER_LLOYD
    length = safe_length(search)
    search.trial.cells.size = size
    for j in range(size):
        search.trial.cells.point[j] = search.now.cells.point[j] + length * search.step[j]
    if search.is_trial_ordered():
        search.measure(&search.trial)
        gain = search.now.distortion - search.trial.distortion
        noise = DISTORTION_ROUNDING * (search.law.noise + size * search.now.distortion)
        if gain > noise or (
            gain >= -noise and search.trial.residual < RESIDUAL_SLACK * search.now.residual
        ):
            search.accept()
            if length < SHORT_STEP:
                return min(max(DAMPING_NUDGE * damping, least), 1)
            return damping / DAMPING_FALL if damping > least else 0
    return min(max(DAMPING_RISE * damping, DAMPING_AFTER_FAILURE * least), 1)
