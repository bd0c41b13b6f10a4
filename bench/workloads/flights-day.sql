-- A lookup and a fan-out: a flight, its plane, and each of that day's weather readings at its airport.
SELECT f.dep_delay, f.arr_delay, f.air_time, f.distance, p.seats, p.year AS plane_year,
       w.temp, w.humid, w.wind_speed, w.visib
FROM flights f
JOIN planes p ON p.tailnum = f.tailnum
JOIN weather w ON w.origin = f.origin AND w.month = f.month AND w.day = f.day
