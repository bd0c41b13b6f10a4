-- tpch-star, fanned out to the four offers that suppliers make for each part.
SELECT l_quantity, l_extendedprice, l_discount, l_tax, o_totalprice, c_acctbal,
       p_size, p_retailprice, s_acctbal, ps_availqty, ps_supplycost
FROM lineitem
JOIN orders ON o_orderkey = l_orderkey
JOIN customer ON c_custkey = o_custkey
JOIN part ON p_partkey = l_partkey
JOIN supplier ON s_suppkey = l_suppkey
JOIN partsupp ON ps_partkey = p_partkey
