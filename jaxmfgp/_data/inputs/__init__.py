"""The kinds of input, one to a file, and the inputs of a model or a search together."""
