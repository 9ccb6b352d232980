"""Running the machine as native kernels."""
