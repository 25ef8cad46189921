"""Problems drawn at random, with independent answers, and how near the filters come to them.

Only `study.py` imports the filters. The problems and their answers share no code with them.
"""
