"""Each loss, with all that the solvers need to know of it. Read `base` first.

`CONTRIBUTING.md` shows how to add one.
"""
