"""Rounds of an ordinary method, with a penalty for constraints and an orthant for an ℓ₁ term."""
