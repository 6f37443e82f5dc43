"""Readers for users' files: site lists, traffic, solar data, prices and carbon intensity."""
