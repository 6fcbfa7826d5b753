"""The outcomes of many fits."""
