"""The engine: the windows, the one commit, and the background lane."""
