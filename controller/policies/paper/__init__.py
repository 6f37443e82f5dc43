"""The policies of Dlamini et al. (2019): ENAAM and DETA-R."""
