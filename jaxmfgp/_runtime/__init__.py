"""How programs run: precision, threads, padding, compilation. It knows no Gaussian process."""
