"""The named blocks of unknowns: coupling, ports, loads and gains."""
