"""What every figure is drawn with. It knows arrays only, and loads Matplotlib on first use."""
