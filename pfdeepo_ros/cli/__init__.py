"""The `pfdeepo` command."""
