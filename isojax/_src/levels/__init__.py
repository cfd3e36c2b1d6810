"""Chooses ordered levels of least total cost: the separable problem of the paper's section 4.4.

Read `choose` first. On any order the problem is a minimum cut. On a chain or forest it is a dynamic
program, which comes in five forms, as each does work that the others would do far more slowly.

| Module | For | Row of the benchmark |
|---|---|---|
| `streamed_dp` | Every node has every level. It is vectorized. | `grid_chain`, `grid_tree` |
| `slope_dp` | Each node has a few cells of its own among millions. | `dirty_bounded` |
| `crossing_dp` | On a chain, many entries share few cells. | `certified_chain` |
| `smooth_dp` | Edges have a cost, so a message is no running minimum. | `smoothness` |
| `two_levels` | Two levels, dozens of times over; also on a grid. | `median`, `project_lattice` |

`bisection` repeats `two_levels` to minimize any sum of convex functions.
"""
