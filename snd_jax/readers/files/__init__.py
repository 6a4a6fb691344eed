"""From the bytes of a file to text, rows of cells or an array. Nothing here knows what a column means."""
