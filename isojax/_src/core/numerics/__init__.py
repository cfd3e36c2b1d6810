"""Floats, loops, hints to XLA, transformation rules and host callbacks. Read `loops` first.

Every workaround for XLA is here, behind a function that says what it achieves.
"""
