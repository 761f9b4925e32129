"""The files that a spec refers to, and safe writing."""
