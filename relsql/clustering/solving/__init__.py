"""Weighted k-means on points that are in memory."""
