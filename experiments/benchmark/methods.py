"""Every method that runs in batches, each with a catalog problem that suits its defaults."""

CASES = (
    ("Auto", "parabola"),
    ("Auto", "truss_stage2"),
    ("Auto", "linear_100"),
    ("RUSAIS", "truss_stage2"),
    ("BUS", "truss_stage1"),
    ("MonteCarlo", "parabola"),
    ("ImportanceSampling", "paraboloid_flat"),
    ("LineSampling", "paraboloid_convex"),
    ("DirectionalSampling", "four_branch"),
    ("SubsetSimulation", "linear_100"),
    ("CrossEntropy", "linear_2"),
    ("ImprovedCrossEntropy", "linear_2"),
    ("SIS", "linear_2"),
    ("SequentialMonteCarlo", "parabola"),
    ("FORM", "linear_100"),
    ("SORM", "paraboloid_flat"),
)
