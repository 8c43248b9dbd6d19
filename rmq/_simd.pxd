cdef extern from "_simd.h" nogil:
    enum:
        RMQ_BLOCK
        RMQ_PANEL_SIZE
        RMQ_LEAF
        RMQ_INDEX_MASK
        RMQ_GAUSSIAN
        RMQ_NEAR_ROOT
        RMQ_BOTH_ROOTS

    ctypedef struct rmq_sources:
        const double* a
        const double* b
        const double* c
        const double* weight

    ctypedef struct rmq_kernels:
        const char* name
        void (*sum_tails)(
            const rmq_sources*, Py_ssize_t, Py_ssize_t, int, double, double*
        ) noexcept nogil
        void (*row_tails)(
            double, double, double, int, const double*, Py_ssize_t, double*, double*, double*
        ) noexcept nogil
        void (*expand_panel)(
            const rmq_sources*, Py_ssize_t, Py_ssize_t, double, double, double*
        ) noexcept nogil
        void (*read_panel)(const double*, double, double*) noexcept nogil
        void (*nearest_for_leaf)(
            const double*, Py_ssize_t, const double*, const Py_ssize_t*, Py_ssize_t,
            double*, double*,
        ) noexcept nogil
        Py_ssize_t (*nearest_in_columns)(
            const double*, Py_ssize_t, Py_ssize_t, const double*, double*
        ) noexcept nogil

    const rmq_kernels* rmq_supported_kernels(int rank)
