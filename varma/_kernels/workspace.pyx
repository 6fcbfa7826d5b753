"""Scratch memory, taken once before any evaluation and freed with its owner."""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree


cdef extern from *:
    """
    /* The checked build leaves no slack, so that the sanitizer sees any overrun. */
    #ifdef VARMA_CHECKED
    #define ALIGNMENT 8
    #else
    #define ALIGNMENT 64
    #endif
    """
    enum: ALIGNMENT


cdef class Workspace:
    """Owns a linked list of blocks; each starts with a pointer to the one before."""

    cdef double* take(self, Py_ssize_t size) except NULL:
        """Return `size` zeros that start on a cache line."""
        cdef void** block = <void**>PyMem_RawCalloc(size + ALIGNMENT // 8, sizeof(double))
        if block == NULL:
            raise MemoryError(f"varma could not allocate {8 * size} bytes of workspace.")
        block[0] = self.newest
        self.newest = block
        return <double*>((<size_t>block // ALIGNMENT + 1) * ALIGNMENT)

    def __dealloc__(self):
        cdef void* block
        while self.newest:
            block = self.newest
            self.newest = (<void**>block)[0]
            PyMem_RawFree(block)
