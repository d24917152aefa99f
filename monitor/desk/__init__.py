"""The cases as investigators work them, in the store or in a PostgreSQL that replicas share."""
