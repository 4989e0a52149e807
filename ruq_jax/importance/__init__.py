"""The one importance sampler: its points, its sums, its stopping rule and its loop."""
