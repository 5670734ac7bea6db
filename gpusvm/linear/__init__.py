"""Linear solvers, and the low-rank map that turns a kernel function into features."""
