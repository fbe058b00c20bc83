"""Where runs may be made: a box of inputs, the limits on them, and designs that fill it."""
