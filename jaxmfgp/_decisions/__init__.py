"""What one does with a fitted model, knowing nothing of how it is estimated or stored."""
