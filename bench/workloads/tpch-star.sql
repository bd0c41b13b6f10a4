-- Foreign keys only, so one row for each line item: the case where avoiding the join saves least.
SELECT l_quantity, l_extendedprice, l_discount, l_tax, o_totalprice, c_acctbal,
       p_size, p_retailprice, s_acctbal
FROM lineitem
JOIN orders ON o_orderkey = l_orderkey
JOIN customer ON c_custkey = o_custkey
JOIN part ON p_partkey = l_partkey
JOIN supplier ON s_suppkey = l_suppkey
