"""The solver that needs no grid. Read `solve` first, with `docs/certificate.md` beside it.

It has two searches, which prove the same thing from the same `cells`. `chain_search` is short and
fast, and settles most chains. `general_search` takes any problem. Each of its rounds is solved by
one of the objects in `round_solvers`.
"""
