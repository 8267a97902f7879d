"""The one reader for users' data files: case series, tables, matrices and edge lists."""
