"""Model selection: how the data decides what a level's description leaves open."""
