"""The choice of orders and Kronecker indices."""
