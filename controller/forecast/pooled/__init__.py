"""The default forecaster, which learns from all of a cluster's sites together."""
