"""What makes `KMeans` at home in scikit-learn, without importing it."""
