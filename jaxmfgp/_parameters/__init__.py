"""How a parameter is declared: its units, bounds, starts and prior."""
