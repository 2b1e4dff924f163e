"""One chain: its memory, its warm-up and the order of moves in a draw. It knows no PyMC."""
