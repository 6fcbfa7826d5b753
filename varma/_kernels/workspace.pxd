cdef class Workspace:
    cdef void* newest

    cdef double* take(self, Py_ssize_t size) except NULL
