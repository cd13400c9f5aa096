"""The readers of problem files: SDPA sparse, CBF, and MPS or QPS.

`read.py` tells a file's format and calls its reader. Every reader streams the file through the same
layers: `text.py` decodes its bytes, `lines.py` numbers its lines and parses numbers, `entries.py`
collects a sparse matrix, and `assembly.py` makes the `Problem`. `docs/files.md` says what is read.
"""
