"""This package solves problems with general constraints or ℓ₁ terms.

`interior` is the default for constraints: a primal-dual interior point. `penalty` runs an ordinary
method on an augmented Lagrangian or within an orthant, and serves a named method, a problem with no
factor or no second derivative, and an ℓ₁ term alone. `rounds` repeats a solve of either kind until
no other is needed.
"""
