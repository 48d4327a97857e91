"""Results as sentences, tables, pictures and files.

The modules that draw are imported only when a picture is wanted, since Matplotlib is slow to import.
"""
