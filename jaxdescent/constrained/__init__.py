"""General constraints and ℓ₁ terms, as a sequence of smooth problems in boxes."""
