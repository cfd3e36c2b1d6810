"""Partial orders: the type, its builders, and walks over its graph. Read `order` first.

`traversal.components` is the one search for components in JAX. The builders use SciPy's, as they
run on the host before there is any order.
"""
