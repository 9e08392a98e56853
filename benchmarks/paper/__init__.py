"""The experiments of Hassan and Särkkä's paper on Fourier–Hermite dynamic programming."""
