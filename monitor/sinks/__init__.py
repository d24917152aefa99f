"""Where the daemon delivers alerts and cases."""
