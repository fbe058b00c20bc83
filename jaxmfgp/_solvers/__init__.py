"""How a level is conditioned on its rows: exactly, or through inducing points."""
