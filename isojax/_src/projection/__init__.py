"""Least-squares projections onto an order, onto the paper's cone S ∩ T, and onto the unit box.

They are those of the paper's section 4.4, "Orthogonal projections". Read `project` first.
"""
