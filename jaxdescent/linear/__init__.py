"""The solvers share this linear algebra, which knows nothing of the problem that they solve.

It has arithmetic on vectors, dense factors and iterative solves. For a sparse matrix that is known
only by its products (JᵀJ, a Hessian or a KKT matrix), it finds the pattern, entries and factor.
"""
