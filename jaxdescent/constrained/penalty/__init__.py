"""An ordinary method runs here with a penalty for constraints and an orthant for an ℓ₁ term."""
