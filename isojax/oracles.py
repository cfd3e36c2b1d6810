"""Discretizations: a function on a box becomes a function of integer levels."""

from isojax._src.paper.discretize import Oracle, discretize

__all__ = ["Oracle", "discretize"]
