"""The solver with no grid. Read `rounds` first, beside `docs/certificate.md`.

Windows narrow by tilts everywhere. With smoothness on a forest, marginal costs narrow them too, as
tilts grow with the penalty.
"""
