"""Parse SQL text into a syntax tree, and write a tree back as SQL."""
