"""The hot loops, compiled with the avx512 flags."""

include "loops.pxi"
