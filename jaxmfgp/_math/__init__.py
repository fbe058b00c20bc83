"""Kernels, bases, output transforms and linear algebra, as pure functions of arrays."""
