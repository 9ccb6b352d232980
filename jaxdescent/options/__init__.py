"""A call's options, checked and put in one form."""
