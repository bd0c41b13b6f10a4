"""Reach the objects behind a URL, through fsspec. Only `copies` is imported unless a URL is used."""
