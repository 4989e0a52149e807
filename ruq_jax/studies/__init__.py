"""Many estimates at once: repeated, conditional and differentiated."""
