"""Where the daemon gets transactions."""
