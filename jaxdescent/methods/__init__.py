"""The methods, each of which chooses a search direction at each accepted point."""
