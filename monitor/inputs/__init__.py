"""Files and messages in, a table of transactions and a list of rejects out."""
