-- Extreme skew: with only three airports, each flight matches a whole year of hourly weather.
SELECT f.dep_delay, f.arr_delay, f.air_time, f.distance, w.temp, w.humid, w.wind_speed
FROM flights f
JOIN weather w USING (origin)
