-- Four tables on one key, and a computed feature: over a billion rows from a few megabytes.
SELECT b.AB, b.H, b.HR, p.W, p.IPouts, p.SO, f.PO, f.A, ln(s.salary + 1) AS log_salary
FROM Batting b
JOIN Pitching p USING (yearID, teamID)
JOIN Fielding f USING (yearID, teamID)
JOIN Salaries s USING (yearID, teamID)
