"""The benchmark's results as tables and a chart."""
