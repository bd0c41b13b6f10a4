-- tpch-star with five text columns.
SELECT l_quantity, l_extendedprice, l_discount, l_tax, o_totalprice, c_acctbal,
       p_size, p_retailprice, s_acctbal,
       l_shipmode, l_returnflag, o_orderpriority, c_mktsegment, p_mfgr
FROM lineitem
JOIN orders ON o_orderkey = l_orderkey
JOIN customer ON c_custkey = o_custkey
JOIN part ON p_partkey = l_partkey
JOIN supplier ON s_suppkey = l_suppkey
