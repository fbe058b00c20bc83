"""Turn one argument into a value that can be trusted, or say what is wrong with it."""
