"""Every layer uses these argument checks, printed forms and base classes."""
