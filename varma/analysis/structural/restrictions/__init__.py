"""Zero, sign, ratio and narrative restrictions, and the rotations that meet them."""
