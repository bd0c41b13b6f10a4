"""k-means++ on a join: the paper's boxes, and rejection sampling from pools of draws."""
