"""Matrices in, vectors out."""

from .automatic import SolveInfo

__all__ = ["SolveInfo"]
