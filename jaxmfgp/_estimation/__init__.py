"""From checked data to parameters and a conditioned chain. `pipeline` is the way in."""
