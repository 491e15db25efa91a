"""What every other part speaks of: transitions, results, settings and schedules."""
