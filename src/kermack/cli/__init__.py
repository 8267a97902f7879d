"""The command line: arguments in, text or JSON out. Heavy imports stay inside the commands."""
