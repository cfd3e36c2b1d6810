"""Partial orders: the type, its builders, and walks over its graph. Read `order` first.

An order maps the entries of an array to the nodes of a graph. Entries that are tied share a node.
"""
