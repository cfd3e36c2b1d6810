"""Chooses ordered levels of least total cost: the separable problem of the paper's section 4.4.

Read `choose` first. On any order the problem is a minimum cut. On a chain or forest it is a dynamic
program, whose form depends on the costs.

| Module | For |
|---|---|
| `grid_dp` | Every node has every level. It is vectorized. |
| `slope_dp` | Each node has a few cells of its own among millions. |
| `crossing_dp` | On a chain, many entries share few cells. |
| `edge_dp` | The edges have a submodular cost, in one of the forms of `edge_costs`. |
| `host_cuts` | The order is not a forest. `host_cut_graph` builds the arcs. |
| `two_levels` | There are two levels. `bisection` repeats it, for sums of convex functions. |

On a chain, `taut_string` and `slope_heap` solve the commonest convex problems in one pass.
"""
