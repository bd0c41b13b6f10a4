-- Three tables on one key: a batter, a pitcher and a fielder of the same team and season.
SELECT b.AB, b.H, b.HR, p.W, p.IPouts, p.SO, f.PO, f.A
FROM Batting b
JOIN Pitching p USING (yearID, teamID)
JOIN Fielding f USING (yearID, teamID)
