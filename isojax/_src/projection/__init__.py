"""Least-squares projections onto an order, the paper's cone and the box. Read `project` first.

`unit_box.descend` is a local method of its own, as it has a black box to go by and no losses.
"""
