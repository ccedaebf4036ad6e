"""The functions of a log of several streams, in blocks, so as to hold no events × streams."""
