"""PAL, LawPAL and the multinomial filter, and their smoother."""
