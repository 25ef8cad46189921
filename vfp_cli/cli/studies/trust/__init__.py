"""Problems drawn at random, with independent answers, and how near the filters come to them.

The parts, the problems and their answers share no code with the filters.
"""
