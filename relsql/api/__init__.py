"""The public classes `Join` and `KMeans`, and one module for each job that their methods do."""
