"""The daemon: its life, and the parts that the settings ask for."""
