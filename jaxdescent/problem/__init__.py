"""Converting the user's pytrees, bounds and function to flat vectors, and back."""
