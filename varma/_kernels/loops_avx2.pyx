"""The hot loops, compiled with the avx2 flags."""

include "loops.pxi"
