"""The Spark engine, which runs the same statements after translating them."""
