"""The local method that the paper compares with. It finds a stationary point and proves nothing."""

from isojax._src.engine.regression.local import majorize_minimize

__all__ = ["majorize_minimize"]
