cdef extern from "_simd/kernels.h" nogil:
    enum:
        RMQ_BLOCK
        RMQ_PANEL_SIZE
        RMQ_LEAF
        RMQ_INDEX_MASK
        RMQ_STENCIL
        RMQ_GAUSS
        RMQ_LANES
        RMQ_GAUSSIAN
        RMQ_NEAR_ROOT
        RMQ_BOTH_ROOTS

    ctypedef struct rmq_sources:
        const double* a
        const double* b
        const double* c
        const double* weight

    ctypedef struct rmq_source:
        double a
        double b
        double c
        double weight

    ctypedef struct rmq_piece:
        double[64] basis
        double middle
        double inverse_width
        Py_ssize_t first

    ctypedef struct rmq_segment:
        double[8] weight
        Py_ssize_t first

    ctypedef struct rmq_kernels:
        const char* name
        void (*sum_tails)(
            const rmq_sources*, Py_ssize_t, Py_ssize_t, int, double, double*
        ) noexcept nogil
        void (*one_source_tails)(double, double, double, int, double*) noexcept nogil
        void (*expand_panel)(
            const rmq_sources*, Py_ssize_t, Py_ssize_t, int, double, double, double*
        ) noexcept nogil
        void (*read_panel)(const double*, double, double*) noexcept nogil
        void (*share_tails)(
            const rmq_sources*, Py_ssize_t, Py_ssize_t, int, double, const double*, double*
        ) noexcept nogil
        void (*write_panel)(double*, double, const double*) noexcept nogil
        void (*contract_panel)(
            const rmq_sources*, Py_ssize_t, Py_ssize_t, int, double, double, const double*, double*
        ) noexcept nogil
        double (*hermite_series)(
            const rmq_source*, const double*, Py_ssize_t, Py_ssize_t, const double*, int,
            Py_ssize_t, double*,
        ) noexcept nogil
        void (*cell_moments)(
            const rmq_source*, int, int, const double*, const double*, Py_ssize_t, Py_ssize_t,
            double*, double*,
        ) noexcept nogil
        void (*add_stencils)(
            const double*, const double*, const double*, Py_ssize_t, Py_ssize_t, double*
        ) noexcept nogil
        void (*standardise)(
            const double*, const double*, Py_ssize_t, double, double, double*, double*
        ) noexcept nogil
        void (*tilt_row)(
            const double*, const double*, Py_ssize_t, const double*, double*, double*
        ) noexcept nogil
        void (*times_parabola)(const double*, Py_ssize_t, const double*, double*) noexcept nogil
        void (*gather)(const double*, Py_ssize_t, const double*, Py_ssize_t, double*) noexcept nogil
        void (*scatter)(
            const double*, Py_ssize_t, const double*, Py_ssize_t, double*
        ) noexcept nogil
        void (*whitened_distances)(
            const double*, Py_ssize_t, Py_ssize_t, const double*, const double*, double*
        ) noexcept nogil
        void (*add_products)(
            const double*, const double*, double, Py_ssize_t, double*
        ) noexcept nogil
        void (*exponentiate)(double*, Py_ssize_t) noexcept nogil
        void (*gram_lanes)(
            const double*, Py_ssize_t, Py_ssize_t, const double*, double*
        ) noexcept nogil
        void (*nearest_for_leaf)(
            const double*, Py_ssize_t, const double*, const Py_ssize_t*, Py_ssize_t,
            double*, double*,
        ) noexcept nogil
        Py_ssize_t (*nearest_in_columns)(
            const double*, Py_ssize_t, Py_ssize_t, const double*, double*
        ) noexcept nogil
        void (*place_quadrature)(
            double, double, double, Py_ssize_t, const double*, double*, double*
        ) noexcept nogil
        void (*scatter_panels)(
            const rmq_piece*, const Py_ssize_t*, Py_ssize_t, const double*, const double*, double*
        ) noexcept nogil
        void (*apply_rows)(
            const rmq_segment*, const Py_ssize_t*, Py_ssize_t, const double*, Py_ssize_t,
            Py_ssize_t, double*,
        ) noexcept nogil
        void (*exercise_nodes)(
            const double*, Py_ssize_t, const double*, const double*, Py_ssize_t, Py_ssize_t,
            double*, double*, double*, double*,
        ) noexcept nogil

    const rmq_kernels* rmq_supported_kernels(int rank)
