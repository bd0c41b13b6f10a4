"""SumProd queries and draws, compiled to SQL over a join tree. Nothing here knows k-means."""
