"""Optimisers and a sampler, for any function. They know no Gaussian process."""
