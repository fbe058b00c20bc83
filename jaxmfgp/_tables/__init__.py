"""Tables as people save them: `table` is the way in, and `writing` the way out."""
