"""Small problems with independent answers, and how near each filter comes to them."""
