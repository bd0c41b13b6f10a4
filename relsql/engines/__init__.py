"""The databases that run relsql's SQL, behind the interface in base.py. They know nothing of clustering."""
