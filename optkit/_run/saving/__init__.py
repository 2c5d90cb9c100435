"""Saving a run and resuming it: its state, that state as plain data, and the checkpoint file."""
