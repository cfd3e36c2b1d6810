"""Projections onto the paper's cone S ∩ T.

A matrix has one row for each variable and one column for each level above the lowest. It is in S
if its rows do not increase, and in T if each column respects the order. Within the box [0, 1], its
rows are the reversed cumulative functions of measures that dominate one another.
"""

from isojax._src.paper.cone import project
from isojax._src.paper.dykstra import DykstraResult, DykstraState, dykstra

__all__ = ["DykstraResult", "DykstraState", "dykstra", "project"]
