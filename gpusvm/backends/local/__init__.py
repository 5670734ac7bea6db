"""The kernel matrix and the gradient within one process, written once over the engine of any device."""
