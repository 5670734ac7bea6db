"""Runs the shipped CUDA sources and the shipped CUDA backend on a CPU."""
