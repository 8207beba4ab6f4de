"""Plain tables to text, HTML, Markdown, LaTeX and plots. No statistics are computed here."""
