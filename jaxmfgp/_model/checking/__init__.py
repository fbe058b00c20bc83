"""Check a fitted model on its own data: leave-one-out, warnings, and a comparison."""
