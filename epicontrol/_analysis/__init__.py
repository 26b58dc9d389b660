"""What comes before control: reproduction numbers, equilibria and their stability."""
