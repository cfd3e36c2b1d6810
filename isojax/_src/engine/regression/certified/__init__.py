"""The solver that needs no grid. Read `solve` first, with `docs/certificate.md` beside it.

It has two searches, which prove the same thing. `chain_search` is short and fast, and settles most
chains. `general_search` takes any problem. In each of its rounds, `tabulate` turns the losses in
the `windows` into slopes, `rounds` minimizes their sums, and `splitting` refines the cells.
`improve` moves the best point off the levels. `quadratic` has all that a quadratic penalty changes.
"""
