"""Any submodular function: the paper's sections 2 to 5.

Read `oracles`, `extension`, `certificate` and `solvers`, and then `algorithms`, which joins them
for `minimize`. The default solver is in `frank_wolfe_steps`, and `narrowing` runs it again if
rounding stalls it. `adaptive` needs no grid, and `violations` tests submodularity.
"""
