"""Sweeps: all circuits of the stored window, in a process of their own."""
