"""What the longer commands print: one file for each."""
