"""Each penalty on the edges, with all that the solvers need to know of it. Read `base` first."""
