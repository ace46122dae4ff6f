"""The release, which the build and the report's methods paragraph both read."""

__version__ = "0.6.0"
