"""Any submodular function: the paper's sections 2 to 5.1.

Read `greedy_pass`, `certificate` and one kind of steps, and then `minimize`, which joins them.
"""
