"""The history of live networks, in one SQLite file: how it is written, read and reported."""
