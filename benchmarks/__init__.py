"""Speed against peers, and statistical studies. docs/performance.md says how to run them."""
