"""Many runs of many algorithms: sharing them out, resuming, statistics and reports."""
