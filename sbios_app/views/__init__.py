"""One file a view; each draws a snapshot."""
