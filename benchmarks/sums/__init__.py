"""A user's own finite sums."""
