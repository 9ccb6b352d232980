"""The library's own compiler runs the machine as native kernels."""
