# Moving points that do almost nothing to the cells that need them most.

# A cell is split if its distortion is over this share of the worst. A smaller share places more
# points a round, but some of them in the wrong cells.
cdef double SPLIT_SHARE = 0.25
cdef double HALF_MEAN = 0.8  # E|Z|: how many deviations from a centroid its two halves' lie


cdef inline double split_radius(Iterates search, Py_ssize_t j) noexcept nogil:
    """How far from its centroid cell j's two halves would lie; 0 if not worth it."""
    cdef const Cells* cells = &search.now.cells
    cdef double radius
    if is_idle(&search.now, j) or not scatter(cells, j) > SPLIT_SHARE * search.now.worst:
        return 0
    radius = HALF_MEAN * sqrt(scatter(cells, j) / cells.mass[j])
    return radius if radius > search.resolution(cells.point[j]) else 0


cdef int move_idle_points(Iterates search) except -1 nogil:
    """Take a Lloyd step in which idle and missing points split the worst cells.

    Returns whether the grid changed. Idle points that no cell can use are dropped.
    """
    cdef const Cells* cells = &search.now.cells
    cdef double* new = search.trial.cells.point
    cdef double* radius = search.step
    cdef Py_ssize_t j, count = 0, free = search.size - cells.size
    cdef bint changed = False, dropped = False
    cdef double x, left, right
    for j in range(cells.size):
        # A point is idle only while its neighbour stays.
        dropped = is_idle(&search.now, j) and not (dropped and cells.mass[j] > 0)
        radius[j] = -1 if dropped else split_radius(search, j)
        free += dropped
        changed |= dropped
    for j in range(cells.size):
        if radius[j] < 0:
            continue
        left, right = search.cell_start(j), search.cell_end(j)
        x = min(max(centroid(cells, j), left), right)
        if radius[j] > 0 and free > 0 and left < x < right:
            new[count] = max(x - radius[j], 0.5 * (x + left))
            count += count == 0 or new[count] > new[count - 1]
            x = min(x + radius[j], 0.5 * (x + right))
            free -= 1
            changed = True
        new[count] = x
        count += count == 0 or x > new[count - 1]
    if not (changed and count):
        return False
    search.move_to_trial(count)
    return True
