"""The experiments of Dlamini et al. (2019), rerun through the production agents."""
