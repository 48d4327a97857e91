"""Answers as words, pictures, pages and files."""
