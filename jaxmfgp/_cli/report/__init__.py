"""Reports: each is one HTML page that needs no other file, and no script."""
