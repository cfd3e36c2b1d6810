"""Sums of losses. Read `problem` first, and then `isotonic_regression`, which picks the solver.

`program` is the part of that function that is compiled, and `concrete` runs it outside a trace.

There are two local methods. `local` is the paper's baseline, and so must stay as the paper has it.
`newton` handles the smoothness penalty, which that cannot, and shares its system with the
derivative.
"""
