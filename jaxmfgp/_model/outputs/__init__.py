"""Models of several outputs, made of one-output models: the parts."""
