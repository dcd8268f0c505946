"""Where chains start, and what they learn before their draws count."""
