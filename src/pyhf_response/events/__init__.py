"""Event files as named columns, read in chunks."""
