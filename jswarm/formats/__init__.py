"""Results and checkpoints as files, tables and text, and text files as editors save them."""
