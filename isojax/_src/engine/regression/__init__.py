"""Sums of losses, as in the paper's section 6.

To follow one fit, read `isotonic_regression`, which checks the `arguments`. Then `choose` in
`algorithms` says where the `problem` goes: to `fixed_grid`, to `convex` or to `certified/solve`.
Afterwards the `free_values` are filled in, and the fit gets its `derivatives`. `local` is the
method that the paper compares with.
"""
