"""Each loss, with all that the solvers need to know of it. Read `base` first.

No solver asks for a loss's type. `CONTRIBUTING.md` shows how to add one.
"""
