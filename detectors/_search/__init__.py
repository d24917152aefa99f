"""Private. The resumable path search that circuits and streaming rules share."""
