"""Linear algebra: vectors, dense factors, and sparse matrices that are known by their products."""
