"""Say which tables a local path holds. A URL's tables are found by the same code, in a mirror."""
