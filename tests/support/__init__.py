"""Models, oracles and checks that several test modules share."""
