"""What a kernel returns in place of raising. The values are in status.pxd."""
