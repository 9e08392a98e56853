"""From a NumPy function to kernels that the solver calls through a pointer."""
