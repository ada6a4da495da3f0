"""The command line: each command parses, calls a job and prints."""
