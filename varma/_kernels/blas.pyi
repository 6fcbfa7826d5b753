"""Has no Python names: other kernels reach it through blas.pxd."""
