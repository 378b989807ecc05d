"""What Numba kernels are built with: compiling, named tuples by reference, and a small simplex."""
