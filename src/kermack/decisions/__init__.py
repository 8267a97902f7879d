"""From a model to a decision: outcomes of whole runs, and what is built on them."""
