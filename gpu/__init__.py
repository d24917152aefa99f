"""CUDA kernels and the CuPy code that drives them. Private: reach it through `--device` or the setting."""
