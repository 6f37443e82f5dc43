"""Tables as people save them: encodings, cells, headers and times."""
