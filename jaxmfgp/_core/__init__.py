"""The mathematics: pure functions over pytrees, with no I/O and no global state."""
