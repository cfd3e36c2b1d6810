"""The algorithms that the paper takes as given. Read `choose` first.

Most of them choose ordered levels of least total cost. On any order that is a minimum cut. On a
chain or forest it is a dynamic program.

| Module | For |
|---|---|
| `grid_dp` | Every node has every level. It is vectorized. |
| `edge_dp` | The edges have a submodular cost, in one of the forms of `edge_costs`. |
| `table_dp` | The edges have any table of costs. |
| `host_cuts` | The order is not a forest. `host_cut_graph` builds the arcs. |
| `two_levels` | There are two levels. |
| `scans`, `vector_dp` | Two levels and many levels, as vector code for accelerators. |
| `pav` | Least squares on a chain, by pooling adjacent violators. `blocks` has the blocks' means. |
"""
