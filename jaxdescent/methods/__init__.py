"""A method chooses a search direction at each accepted point."""
