"""The methods. Each offers *stages*, and leaves the loop and the certificates' tests to others.

`stage.py` says what a stage is, and `choice.py` which ones a solve runs. Each folder is one method.
The paper's own algorithms are `agm.py` and `main_algo.py`, which `paper.py` makes into a stage.
The other files are parts that several methods share.
"""
