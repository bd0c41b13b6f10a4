"""The numpy driver. Nothing here knows SQL."""
