"""Least squares within bounds, and its optax transformation. Read `project` first."""
