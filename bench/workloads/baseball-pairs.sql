-- Many to many: each batter beside each pitcher of the same team and season.
SELECT b.AB, b.H, b.HR, b."2B", p.W, p.IPouts, p.SO
FROM Batting b
JOIN Pitching p USING (yearID, teamID)
