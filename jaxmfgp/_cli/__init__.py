"""The command line: `arguments` parses, and `commands` and `planning` call the library."""
