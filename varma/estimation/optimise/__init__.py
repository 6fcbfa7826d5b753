"""Maximisation by BFGS, and the check of a maximum by its Hessian."""
