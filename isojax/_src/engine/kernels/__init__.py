"""Faster ways to choose ordered levels, for sums of losses.

| Module | For |
|---|---|
| `bisection` | The costs are convex. It repeats the two-level problem. |
| `slope_heap`, `taut_string` | The commonest convex problems on a chain, in one pass. |
| `slope_dp` | Each node has a few cells of its own among millions. |
| `crossing_dp` | On a chain, many entries share few cells. |
"""
