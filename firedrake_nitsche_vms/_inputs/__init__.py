"""A private part of the package."""
