"""This is a primal-dual interior point, after Wächter and Biegler (2006).

It minimises f(x) subject to c(x) = s, with bounds on x and on the slacks s. Begin with `machine`,
whose `advance` tries a point and whose `_review` chooses the next line to search.

    x, s    the variables and the slacks, which together are the `unknowns`
    λ, z    the `multipliers` of c(x) = s, and the `duals` of the bounds
    μ       the `barrier` parameter, which is 0 in the active-set phase
    h       the `primal_residual` c(x) − s, whose scaled norm is the `infeasibility`
    merit   f, or half the squared infeasibility during a feasibility restoration
    scale   how much the mean variable changes the Lagrangian; saved states call it `scales.height`
"""
