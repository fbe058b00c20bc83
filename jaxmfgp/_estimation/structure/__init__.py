"""Find the structure of each level: `climb` is the way in, and `choosing` holds the rules."""
