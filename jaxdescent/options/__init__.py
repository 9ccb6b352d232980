"""A call's options are checked here, and put in one form."""
