"""Tables as people save them: `read_table` in `table.py` is the way in."""
