"""Trimmed k-means. The rows farthest from any centre are *set aside*, and the rest are *kept*."""
