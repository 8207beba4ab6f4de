cdef extern from "compilers.h":
    # Stands for void as the type of a function, which is then built for wider vectors too.
    ctypedef void vector_loop "WIDEST_VECTORS void"
