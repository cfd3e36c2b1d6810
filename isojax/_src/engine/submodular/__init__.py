"""`minimize`, and all that it adds to the paper's solvers.

Read `minimize` and then `algorithms`. `solvers` has the loop, and `certificate` the lower bound.
`plain` wraps the paper's solvers with it, and `corrective` is our Frank-Wolfe. `narrowing` starts a
solver again if steep cells hold it up. `adaptive` needs no grid. It starts from `knots`, and takes
`exact_rounds` for a sum of terms. `violations` tests the submodularity of a black box.
"""
