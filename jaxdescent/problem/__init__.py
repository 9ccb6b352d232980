"""The user's pytrees, functions, bounds and constraints become flat vectors here, and back."""
