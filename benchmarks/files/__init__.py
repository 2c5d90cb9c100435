"""Reading data, encoding tables and saving checkpoints."""
