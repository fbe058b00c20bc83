"""Tables as people save them: `cells` splits a file, `table` finds its header and its numbers."""
