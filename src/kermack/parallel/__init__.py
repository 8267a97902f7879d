"""Sharing runs among threads, processes and clusters, and reducing them to summaries as they arrive."""
