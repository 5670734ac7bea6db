"""Runs the shipped CUDA sources and the shipped CUDA backend, with the real CuPy, on a CPU."""
