"""k-means++ on a join, by rejection sampling from pools of draws whose proposal follows the paper's boxes."""
