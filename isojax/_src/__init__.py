"""The implementation. Each folder imports only from those before it in this list.

numerics, orders, interface, losses, levels, projection, regression, quadratic, submodular, curves,
adapters. `docs/architecture.md` says what each is for, and defines the few words that are our own.
"""
