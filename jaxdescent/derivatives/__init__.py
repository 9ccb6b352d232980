"""A solution's derivatives come from the implicit function theorem, and not from the steps."""
