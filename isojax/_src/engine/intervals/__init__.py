"""Bounds the values and slopes of a user's function on an interval, by reading its operations.

Read `interpreter` first. It applies the `rules` to the function's jaxpr. `seams` finds where a
`where` switches, and whether the function jumps there.
"""
