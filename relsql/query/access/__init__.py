"""Decide what a user's SQL may do, before the engine sees it. `guard.py` is the entry point."""
