"""A scene as a folder in the NeRF² layout: pictures, positions, the receiver and the splits."""
