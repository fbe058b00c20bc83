"""The command line: `arguments` parses, and `commands` and `decisions` call the library."""
