"""What isojax adds to the paper.

`regression` fits sums of `losses` and `penalties`, with no grid, and `curves` makes functions of
those fits. `submodular` wraps the paper's solvers with a certificate, and has faster ones.
`intervals` bounds a user's function, `terms` reads one as a sum, and `projection` is least squares
within bounds.
"""
