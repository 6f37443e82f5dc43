"""What `enaam init` needs to write a first scenario."""
