"""What runs are made for: one class for each goal, with its criterion."""
