"""What a log says about its own channels, its controller and its rigid body."""
