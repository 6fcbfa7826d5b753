"""Lines of a label and plain numbers, as the doubles that Python's float makes of them.

A whole number of up to 15 digits and a power of ten as small are both exact, so their quotient is
correctly rounded (Clinger, 1990). Other numbers go to Python's own parser, which needs the GIL.
"""

from libc.math cimport NAN
from libc.stdint cimport uint64_t

cdef extern from "Python.h":
    double PyOS_string_to_double(const char *text, char **end, void *overflow) except? -1.0

cdef enum:
    EXACT_DIGITS = 15  # 10^15 < 2^53
    LONGEST_CELL = 100
cdef double[EXACT_DIGITS + 1] POWERS = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
]


def read_lines(bytes text, char separator, frozenset gaps, double[:, ::1] values):
    """Write each line's numbers to a row of values (lines, numbers), and return the labels.

    Every line ends in a newline. Those of separators alone are skipped. A cell that is among
    `gaps` in lower case is NaN. Returns None if any other is no number, or a line has not just
    the right count of them.
    """
    cdef const char *at = text
    cdef const char *end = at + len(text)
    cdef const char *start
    cdef Py_ssize_t row = 0, column
    cdef list labels = []
    if not text.endswith(b"\n"):
        return None
    while at < end:
        start = at
        while at[0] == separator:
            at += 1
        if not is_line_end(at):
            if row == values.shape[0]:
                return None
            at = cell_end(start, separator)
            labels.append(start[:at - start])
            for column in range(values.shape[1]):
                if at[0] != separator:
                    return None
                start = at + 1
                at = number(start, &values[row, column])
                if at == start or (at[0] != separator and not is_line_end(at)):
                    at = cell_end(start, separator)
                    if at > start and start[:at - start].lower() not in gaps:
                        return None
                    values[row, column] = NAN
            if not is_line_end(at):
                return None
            row += 1
        at += 1 + (at[0] == c"\r")
    return labels


cdef inline bint is_line_end(const char *at) noexcept:
    return at[0] == c"\n" or (at[0] == c"\r" and at[1] == c"\n")


cdef inline const char *cell_end(const char *at, char separator) noexcept:
    while at[0] != separator and not is_line_end(at):
        at += 1
    return at


cdef inline const char *number(const char *start, double *value) except NULL:
    """Read the number that begins here, and return its end; `start` if there is none."""
    cdef const char *at = start + (start[0] == c"-" or start[0] == c"+")
    cdef char *end
    cdef uint64_t whole = 0
    cdef Py_ssize_t digits = 0, decimals = 0
    while c"0" <= at[0] <= c"9":
        whole, digits, at = 10 * whole + (at[0] - c"0"), digits + 1, at + 1
    if at[0] == c".":
        at += 1
        while c"0" <= at[0] <= c"9":
            whole, decimals, at = 10 * whole + (at[0] - c"0"), decimals + 1, at + 1
    if not 0 < digits + decimals <= LONGEST_CELL:
        return start
    if digits + decimals > EXACT_DIGITS or at[0] == c"e" or at[0] == c"E":
        value[0] = PyOS_string_to_double(start, &end, NULL)
        return start + (end - start) * (end - start <= LONGEST_CELL)
    value[0] = whole / POWERS[decimals]
    if start[0] == c"-":
        value[0] = -value[0]
    return at
