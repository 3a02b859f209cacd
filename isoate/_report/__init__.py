"""From numbers to text, LaTeX, HTML, Markdown and CSV."""
