"""The command line: `main` parses, and `commands` calls the library."""
