"""Reads a user's scenario file and data files into one validated `Scenario`.

The modules here define the result and the keys of the file. `readers/` parses each file format,
`loading/` combines what they return, `synthetic/` generates scenarios such as the demo, and
`starter/` writes a first scenario for `enaam init`.
"""
