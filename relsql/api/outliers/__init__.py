"""`KMeans.outliers`: the join rows that are farthest from any centre."""

from relsql.api.outliers.result import OutlierRequest, Outliers, find

__all__ = ["OutlierRequest", "Outliers", "find"]
