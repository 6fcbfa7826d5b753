"""The hot loops, compiled with the portable flags."""

include "loops.pxi"
