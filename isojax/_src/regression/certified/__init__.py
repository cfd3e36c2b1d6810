"""The solver with no grid. Read `opening` and then `rounds`, beside `docs/certificate.md`.

The opening, with `triage`, `bands` and `pairs`, is a short search for ordinary chains. The full
search of `rounds` is for any problem. `perfect` and `progress` have what the two share. `solve`
runs them in turn, and then `polish`.

Windows narrow by tilts everywhere. With smoothness on a forest, marginal costs narrow them too, as
tilts grow with the penalty.
"""
