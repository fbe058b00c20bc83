"""The command line: `arguments` parses, and `commands` and `answers` call the library."""
