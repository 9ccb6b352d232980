"""The version is written only here, where the build reads it too."""

__version__ = "0.3.0"
