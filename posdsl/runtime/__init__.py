"""What a fit shares with the rest of the process: threads and the terminal."""
