"""Any submodular function: the paper's sections 2 to 5.1. Read `greedy_pass`, then `minimize`.

`adaptive` narrows windows as the certified regression does, but from Frank-Wolfe's dual, as a
black box has no slopes to tabulate.
"""
