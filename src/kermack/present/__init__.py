"""What people read: plots, the flow diagram, equations and pages."""
