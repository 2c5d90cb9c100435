"""Objectives made of a user's functions, and wrappers that apply to any objective."""
