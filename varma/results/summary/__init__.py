"""The summary of a fit: its contents, and their rendering as text, HTML and LaTeX."""
