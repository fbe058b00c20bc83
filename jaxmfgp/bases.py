"""Bases `basis(x)` for a level's trend and for rho: (n, d) gives (n, columns).

Any JAX function with that signature can serve. It sees inputs in the user's units.
"""

from jaxmfgp._math.bases import constant, linear, quadratic, zero

__all__ = ["constant", "linear", "quadratic", "zero"]
