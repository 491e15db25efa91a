"""The stages, their order, and where they run. These rules keep the numbers the same anywhere.

- A policy is asked once, at load time. Only `core/` indexes its table of probabilities.
- Stages are pure and single-threaded. Each has its own seed, and the parts that are summed depend
  on the log alone.
- Targets share work, and never influence. A stage takes its rows once, as `SharedRows`, and
  remembers what follows from the states alone.
- Every learner is called with `fit(sample, seed)`. The default ones lean on each other: τ takes one
  input from ω, and Q is corrected under ω's weights. A user's own model is used as it is.
- A small log is a large one with one partition. What must be the same in all partitions is decided
  once, from a pilot sample, through `Notes.settled`. Counts are judged through `Notes.tally`.
- Each pass over a large log goes through `Workers.map`. A call writes only new files, so it can be
  repeated, and results are combined in the parts' order.
- Held-out rows are seen once. All that follows works on sums for each cluster. Every policy has the
  same clusters, which is what lets lifts be paired.
"""
