"""`Join` and `KMeans`, and the jobs behind their methods."""
