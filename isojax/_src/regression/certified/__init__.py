"""The solver with no grid. Read `opening` and then `rounds`, beside `docs/certificate.md`.

The opening, with `bands` and `pairs`, is a short search for ordinary chains. The other modules make
up the full search, for any problem.

Windows narrow by tilts everywhere. With smoothness on a forest, marginal costs narrow them too, as
tilts grow with the penalty.
"""
