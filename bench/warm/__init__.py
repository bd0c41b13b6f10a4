"""Time relsql and its peers in one process, after all imports: what a notebook or an ETL job sees."""
