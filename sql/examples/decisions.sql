-- Which candidates beat their baseline today, and by how much.
SELECT job, policy, baseline, decision, estimate AS lift, lower, upper, relative
FROM ope.latest_comparisons
ORDER BY job, lower DESC;
