"""`minimize`, its searches and its stopping rules."""
