"""Mathematics and files."""
