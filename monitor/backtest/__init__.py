"""How well rules and scores find what is labelled, and scores that are fitted to it."""
