"""Help with writing specs: every error at once, the language server, and highlighting."""
