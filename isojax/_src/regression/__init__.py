"""Sums of losses, as in the paper's section 6.

To follow one fit, read `isotonic_regression`, which checks the arguments, then `driver`, which
picks a solver, and for a robust loss then `certified/solve`. `arguments` turns what the caller
gave into the `problem` that they all share.

There are two local methods. `local` is the paper's baseline, and so must stay as the paper has it.
`newton` can take a quadratic penalty, and shares its linear system with the derivative.
"""
