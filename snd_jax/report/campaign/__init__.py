"""What `snd compare --sweep` shows: its table, its summary over seeds, its figure and its page."""
