"""Bounds the values and slopes of a user's function on an interval, by reading its operations.

| Module | Holds |
|---|---|
| `arithmetic` | Intervals, rounded outwards |
| `enclosure` | What is known of a quantity, and the form of a rule |
| `continuous`, `steps` | The rules themselves |
| `rules` | The table of rules, one for each operation. `CONTRIBUTING.md` shows how to add one. |
| `interpreter` | `enclose`, which applies the rules to the function's jaxpr |
| `seams` | Finds where a `where` switches, and measures whether the function jumps there |

`docs/certificate.md` has the argument that a lower bound may rest on these.
"""
