"""Constraints and proximal steps."""
